"""Finding an agent's reward or final answer in what its program printed."""

import ast
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from cero.errors import UserError

FORMS = 'Print {"reward": NUMBER} or {"answer": TEXT}, or {"answer": null} to have its last reply graded'
OPENING = re.compile(r"^[ \t]*(?=\{)", re.MULTILINE)
ANY_OPENING = re.compile(r"(?=\{\s*[\"'])")
CLOSING = re.compile(r"\}[ \t\r]*$", re.MULTILINE)
MOST_CLOSINGS = 50  # that are tried for one object in Python's notation
LIKE_A_REWARD = re.compile(r"""\breward["']?\s*[:=]""", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
OF_ITS_INPUT = {
    "prompt",
    "messages",
    "seed",
}  # an object with these is a log of the row, which holds the gold


class ForgedRewardError(Exception):
    """The only reward in the output is one that the model wrote, which must neither set its reward nor void it."""


class Printed(NamedTuple):
    text: str
    value: dict[Any, Any]


def printed_outcome(printed: str, replies: Sequence[str]) -> Any:
    """The reward or the answer that ends the output, or else the only one among its logs, or else None.

    A program may also print the model's `replies`. What the model wrote is no result of the program's.
    """
    printed, last_reply = printed.rstrip(), replies[-1].strip()
    results = [each for each in _objects(printed, OPENING) if each.value.keys() & {"reward", "answer"}]
    final = None
    if results and printed.endswith(results[-1].text):
        is_an_echo = printed.endswith(last_reply) and last_reply.endswith(results[-1].text)
        final = None if is_an_echo else results.pop().value
    logged = [each.value for each in results if not each.value.keys() >= OF_ITS_INPUT]
    said = [each.value for reply in replies for each in _objects(reply, ANY_OPENING)]
    own = [value for value in logged if value not in said]
    if final is not None:
        bare_rewards = [value for value in own if value.keys() == {"reward"}]
        if bare_rewards and "reward" not in final and final["answer"] is not None:
            raise UserError(f"the agent printed a reward and then an answer. {FORMS}")
        return _stated(final)
    if own:
        return _among_logs(own)
    if any("reward" in value for value in logged):
        raise ForgedRewardError(f"the model wrote the reward {logged[-1]!r:.80} that the agent printed")
    for each in results:
        printed = printed.replace(each.text, "")
    _require_no_result(printed, replies)
    return None


def _stated(result: dict[Any, Any]) -> Any:
    if "reward" not in result:
        answer = result["answer"]
        return answer if isinstance(answer, str | None) else json.dumps(answer, default=str)
    if not isinstance(result["reward"], int | float):
        raise UserError(f"the agent printed the reward {result['reward']!r:.80}. Give a number")
    return result["reward"]


def _among_logs(results: Sequence[dict[Any, Any]]) -> Any:
    # A record that has an answer among other fields may be a part of the row.
    is_clear = all("reward" in result or len(result) == 1 for result in results)
    if not is_clear or len(set(map(_stated, results))) > 1:
        raise UserError(
            f"the agent printed {results[-1]!r:.120} among its logs. Print the result last. {FORMS}"
        )
    return _stated(results[-1])


def _require_no_result(printed: str, replies: Sequence[str]) -> None:
    lines, words = printed.strip().splitlines(), "\n".join(replies)
    for line in lines:
        if LIKE_A_REWARD.search(line) and "reward" not in words.lower():
            raise UserError(f"the agent printed {line.strip()!r:.120}, which cannot be read. {FORMS}")
    last_line = lines[-1].strip() if lines else ""
    if NUMBER.fullmatch(last_line) and last_line not in words:
        raise UserError(f"the agent printed {last_line} last, which may be a reward or an answer. {FORMS}")


def _objects(text: str, opening: re.Pattern[str]) -> Iterator[Printed]:
    """Each that is not inside another."""
    place = 0
    while start := opening.search(text, place):
        found = _object_at(text, start.end())
        if found:
            yield found
        place = start.end() + (len(found.text) if found else 1)


def _object_at(printed: str, start: int) -> Printed | None:
    """In JSON or in Python's notation, on one line or several."""
    try:
        value, end = json.JSONDecoder().raw_decode(printed, start)
        return Printed(printed[start:end], value)
    except (ValueError, RecursionError):
        pass
    for _, closing in zip(range(MOST_CLOSINGS), CLOSING.finditer(printed, start), strict=False):
        text = printed[start : closing.end()].rstrip()
        try:
            with warnings.catch_warnings(action="ignore"):  # of backslashes that are no escapes
                value = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        return Printed(text, value) if isinstance(value, dict) else None
    return None
