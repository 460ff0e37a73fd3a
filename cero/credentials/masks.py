"""Keeping credentials out of the settings that a run writes or shows.

A mask stands for each. It names the environment variable that can give the value back.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from cero.credentials.scrubbing import scrub_from_now_on
from cero.errors import UserError

HOLDERS = ("tools", "agent", "options")  # the config keys whose values are handed on to other programs
TASKS = "tasks"  # the config key under which each name has holders of its own
PRINTS = "masked_values"  # where run.json keeps the `value_prints`
MASK = re.compile(r"<secret:(\w+)>")
# A mask, a row's column, or nothing.
ALREADY_MASKED = re.compile(rf"(?:(?i:bearer|basic|token) )?{MASK.pattern}|\{{row\.[^{{}}]+\}}|")
TELLING_WORD = re.compile(
    r"(?:key|token|secret|passw(?:or)?d|passphrase|credentials?|cookie|signature)(?![a-z])"
    r"|(?<![a-z])(?:auth|authorization|bearer|pass|pat)(?![a-z])"
)
RANDOM_LOOKING = re.compile(
    r"(?=.*\d)(?=.*[A-Za-z])(?:[\w.-]*[A-Za-z\d]{16}[\w.=-]*|[\w-]*[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})"
)
SURELY_SECRET = re.compile(
    r"(TOKEN|SECRET|PASS(W(OR)?D|PHRASE)?|CREDENTIALS?|(API|ACCESS|SECRET|PRIVATE|AUTH)_?KEY)[_\d]*$",
    re.IGNORECASE,
)
PLAIN_WORD = re.compile(r"[a-z_-]+|[A-Z_]+|[A-Z][a-z]+")
URL = re.compile(r"(?<![\w+.-])([\w+.-]+://)(?:([^/\s]*)@)?([^/?#\s]*)([^?#\s\"']*)([^\s\"']*)")
QUERY_VALUE = re.compile(r"([?&#])(?:([^=&#]*)(=))?([^&#]*)")
# `--token=x`, `API_KEY=x`, `Authorization: Bearer x`, `"apiKey": "x"`, and `--token x` within a shell's line.
NAMED = re.compile(rf"{MASK.pattern}|(?<![\w-])(?:(--[\w-]+)\s+|([\w-]+)[\"']?\s*[=:]\s*)")
VALUE = re.compile(r"\"([^\"]*)\"|'([^']*)'|((?:(?i:bearer|basic|token) )?\S*)")

Hide = Callable[[str, str], str]  # from a name and its value to what is written instead


def masked(settings: Any) -> Any:
    """A config or a part of one, as plain values, in the form that may be written down."""
    return _masked(settings, {})


def value_prints(settings: Any) -> dict[str, str]:
    """By which a resume sees that a masked setting has changed. What is plainly a credential gets none."""
    _masked(settings, hidden := dict[str, str]())
    of_a_saved_config = (name for name in MASK.findall(repr(settings)) if name.startswith("CERO_"))
    hidden |= {name: os.environ[name] for name in of_a_saved_config if name in os.environ}
    return {
        # Slow, and too short to single out a value.
        variable: hashlib.scrypt(os.fsencode(value), salt=variable.encode(), n=2**13, r=8, p=1, dklen=2).hex()
        for variable, value in hidden.items()
        if not _is_credential(variable, value)
    }


def revealed(settings: Any) -> Any:
    """Plain settings as they are to be used. From now on their credentials are `scrubbed`, as are the process's."""
    variables = dict.fromkeys(MASK.findall(repr(settings)))
    if unset := [name for name in variables if not os.environ.get(name)]:
        raise UserError(
            "the config has masks such as <secret:NAME>, since a run saves no value that may be secret. Set the "
            f"environment variable {' and '.join(unset)} to what the mask stands for, or use a config that holds it."
        )
    whole = _revealed(settings)
    _masked(whole, hidden := dict[str, str]())
    hidden |= {variable: os.environ[variable] for variable in variables}
    scrub_from_now_on(value for name, value in hidden.items() if _is_credential(name, value))
    # A mask that the user wrote says that its value is secret. One of ours may stand for a plain setting.
    scrub_from_now_on(os.environ[variable] for variable in variables if not variable.startswith("CERO_"))
    note_credentials_in_variables()
    return whole


def note_credentials_in_variables() -> None:
    credentials = []
    for name, value in os.environ.items():
        # AUTH_MODE=disabled and METRIC_KEY=accuracy are settings, and DB_PASSWORD=swordfish is not.
        if _is_telling(name) and (SURELY_SECRET.search(name) or not PLAIN_WORD.fullmatch(value)):
            credentials.append(value)
        credentials += [url[2] for url in URL.finditer(value) if url[2]]
    scrub_from_now_on(credentials)


def _revealed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _revealed(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_revealed(inner) for inner in value]
    return MASK.sub(lambda mask: os.environ[mask[1]], value) if isinstance(value, str) else value


def _masked(settings: Any, hidden: dict[str, str], task: str = "") -> Any:
    """Notes in `hidden` what each new mask stands for."""
    if not isinstance(settings, Mapping):
        return settings

    def held(holder: str, value: Any) -> Any:
        def hide(name: str, secret: str) -> str:
            if ALREADY_MASKED.fullmatch(secret):
                return secret
            stem = "_".join(["CERO", *re.findall(r"[A-Za-z\d]+", f"{task} {holder} {name}")]).upper()
            taken = {*hidden, *MASK.findall(repr(value))}
            hidden[variable := next(each for each in _numbered(stem) if each not in taken)] = secret
            return f"<secret:{variable}>"

        if isinstance(value, str):  # a bare `auth:log_in` is an import path
            return value
        if isinstance(value, list):
            return [each if isinstance(each, str) else _walked("", each, hide) for each in value]
        return _walked("", value, hide)

    def part(key: str, value: Any) -> Any:
        if key == TASKS and isinstance(value, Mapping):  # or one task's server could get another's key
            return {name: _masked(own, hidden, f"task {name}") for name, own in value.items()}
        return held(key, value) if key in HOLDERS else _masked(value, hidden, task)

    return {key: part(key, value) for key, value in settings.items()}


def _numbered(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}_{number}" for number in range(2, 2**31))


def _walked(name: str, value: Any, hide: Hide, *, wholly: bool = False) -> Any:
    wholly = wholly or _is_telling(name)
    if isinstance(value, Mapping):
        wholly = wholly or name in ("env", "headers")
        return {key: _walked(str(key), inner, hide, wholly=wholly) for key, inner in value.items()}
    if isinstance(value, list):  # in a command, the flag before a value is its name
        names = [str(flag) if re.fullmatch(r"--?[\w-]+", str(flag)) else name for flag in [name, *value]]
        return [
            _walked(name if str(inner).startswith("--") else own, inner, hide, wholly=wholly)
            for own, inner in zip(names, value, strict=False)
        ]
    if not isinstance(value, str):
        return value
    if wholly or RANDOM_LOOKING.fullmatch(value):
        return hide(name, value)
    return _without_named_values(URL.sub(lambda url: _bare_url(url, hide), value), hide)


def _bare_url(url: re.Match[str], hide: Hide) -> str:
    scheme, login, host, path, query = url.groups()
    login = f"{hide('url_auth', login)}@" if login else ""
    steps = (hide("url_path", step) if RANDOM_LOOKING.fullmatch(step) else step for step in path.split("/"))
    path = "/".join(steps)
    query = QUERY_VALUE.sub(
        lambda pair: "".join(filter(None, pair.groups()[:3])) + hide(pair[2] or "url_query", pair[4]), query
    )
    return scheme + login + host + path + query


def _without_named_values(text: str, hide: Hide) -> str:
    place = 0
    while named := NAMED.search(text, place):
        name, place = named[2] or named[3] or "", named.end()
        value = VALUE.match(text, place)
        if not value or not value.lastindex or not name or MASK.match(text, place):
            continue
        if _is_credential(name, secret := value[value.lastindex]):
            start, end = value.span(value.lastindex)
            text = text[:start] + hide(name, secret) + text[end:]
    return text


def _is_telling(name: str) -> bool:
    return bool(TELLING_WORD.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def _is_credential(name: str, value: str) -> bool:
    url = URL.match(value)
    return _is_telling(name) or bool(RANDOM_LOOKING.fullmatch(value) or (url and url[2]))
