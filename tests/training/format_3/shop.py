import json
from enum import Enum
from urllib.request import Request, urlopen


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


def price(size: Size) -> int:
    """Gives a price.

    Args:
        size: Of the cup.
    """
    return 2 if size is Size.SMALL else 3


def starts_plainly(response):
    return response[:1].isascii()


def agent(prompt, base_url, api_key) -> float:
    body = json.dumps({"messages": [{"role": "user", "content": prompt}]}).encode()
    request = Request(f"{base_url}/chat/completions", body, {"Authorization": f"Bearer {api_key}"})
    with urlopen(request) as reply:
        return float(starts_plainly(json.load(reply)["choices"][0]["message"]["content"]))
