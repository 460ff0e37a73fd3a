"""The pause that a server asks for when it turns a call away."""

import time
from email.utils import mktime_tz, parsedate_tz

LONGEST_SECONDS = 300.0  # the other ranks are waiting


def asked_pause(error: Exception) -> float:
    """From the `Retry-After` of an error of openai, httpx, requests, aiohttp or urllib. 0 if there is none."""
    headers = getattr(getattr(error, "response", error), "headers", None)
    if headers is None or not hasattr(headers, "get"):
        return 0.0
    value = str(headers.get("Retry-After", "")).strip()
    if value.replace(".", "", 1).isdecimal():
        return min(float(value), LONGEST_SECONDS)
    date = parsedate_tz(value)
    return min(max(0.0, mktime_tz(date) - time.time()), LONGEST_SECONDS) if date else 0.0
