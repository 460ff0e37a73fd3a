"""What a chat template gets in place of the clock."""

import re
from datetime import date, datetime

CLOCK = "strftime_now"
# Llama 3.1's template always writes this day, and Llama 3.2's does where it has no clock.
DEFAULT_DATE = "2024-07-26"
MONTHS = "January February March April May June July August September October November December"
WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"


def formatted(day: str, form: str) -> str:
    """Midnight of that day. The fields that would follow the host's locale or time zone are written here."""
    when = datetime.fromisoformat(day)
    month, weekday = MONTHS.split()[when.month - 1], WEEKDAYS.split()[when.weekday()]
    fields = {"B": month, "b": month[:3], "h": month[:3], "A": weekday, "a": weekday[:3], "p": "AM"}
    fields |= {"c": when.ctime(), "x": "%m/%d/%y", "X": "%T", "r": "12:00:00 AM"}
    fields["s"] = str((when.date() - date(1970, 1, 1)).days * 86_400)
    return when.strftime(re.sub("%(.)", lambda found: fields.get(found[1], found[0]), form))
