"""The one way in which rollouts are stored: tokens and log-probs end to end, and the rest as a JSON outline."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from functools import cache
from typing import Any

import numpy as np

from cero.credentials.scrubbing import scrubbed_values
from cero.records import Constrained, Episode, Group, Rollout, StopReason, TeacherLogprobs, Verdict

Arrays = dict[str, np.ndarray]
OUTLINE = "outline"
# The fields that are stored as arrays. Any other must be something that JSON can hold.
IN_ARRAYS = {
    Rollout: ("token_ids", "logprobs", "teacher", "constraints"),
    Group: ("prompt_ids", "rollouts", "verdicts"),
    Verdict: (),
}


def store_groups(groups: Sequence[Group]) -> Arrays:
    grammars: dict[str, int] = {}  # each is stored once, and named by its number
    outline = [
        {
            "prompt": len(group.prompt_ids),
            "rollouts": [_outline(rollout, grammars) for rollout in group.rollouts],
            "verdicts": [_small_fields(verdict) for verdict in group.verdicts],
            **_small_fields(group),
        }
        for group in groups
    ]
    rollouts = [rollout for group in groups for rollout in group.rollouts]
    scores = [rollout.teacher for rollout in rollouts if rollout.teacher]
    return {
        OUTLINE: store_json(outline),
        "grammars": store_json(list(grammars)),
        "prompts": _joined((group.prompt_ids for group in groups), np.int32),
        "tokens": _joined((rollout.token_ids for rollout in rollouts), np.int32),
        "logprobs": _joined((rollout.logprobs for rollout in rollouts), np.float32),
        "teacher_tokens": _joined((each.token_ids.ravel() for each in scores), np.int32),
        "teacher_logprobs": _joined((each.logprobs.ravel() for each in scores), np.float32),
    }


def load_groups(arrays: Mapping[str, np.ndarray]) -> list[Group]:
    """A field that is newer than the arrays takes its default."""
    outline = load_json(arrays[OUTLINE])
    lengths = [length for group in outline for length, _ in group["rollouts"]]
    # One list for all copies of a prompt, as before it was stored. A list takes ten times its array's room.
    as_list = cache(lambda raw: np.frombuffer(raw, np.int32).tolist())
    prompts = pieces(arrays["prompts"], [group["prompt"] for group in outline], np.int32)
    tokens = pieces(arrays["tokens"], lengths, np.int32)
    logprobs = pieces(arrays["logprobs"], lengths, np.float32)
    scores = _teacher_logprobs(
        arrays, [rest.pop("teacher", None) for group in outline for _, rest in group["rollouts"]]
    )
    grammars = load_json(arrays["grammars"])
    return [
        Group(
            as_list(next(prompts).tobytes()),
            [
                _rollout(next(tokens), next(logprobs), grammars, teacher=next(scores), **rest)
                for _, rest in group["rollouts"]
            ],
            [Verdict(**verdict) for verdict in group["verdicts"]],
            **{
                name: value for name, value in group.items() if name not in ("prompt", "rollouts", "verdicts")
            },
        )
        for group in outline
    ]


def store_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value, default=_plain_number).encode(), np.uint8)


def load_json(array: np.ndarray) -> Any:
    return json.loads(array.astype(np.uint8).tobytes())


def pieces(joined: np.ndarray, lengths: Iterable[int], dtype: type) -> Iterator[np.ndarray]:
    """Copies, so that one surviving rollout does not keep the whole array in memory."""
    start = 0
    for length in lengths:
        yield np.array(joined[start : start + length], dtype)
        start += length


def _joined(parts: Iterable[Any], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *(np.asarray(part, dtype) for part in parts)])


def _plain_number(value: Any) -> Any:
    if not isinstance(value, np.generic):
        raise TypeError(
            f"cannot store a {type(value).__name__}: give its field arrays of its own in {__name__}"
        )
    return value.item()


def _small_fields(record: Rollout | Verdict | Group) -> dict[str, Any]:
    in_arrays = next(names for kind, names in IN_ARRAYS.items() if isinstance(record, kind))
    values = {
        field.name: getattr(record, field.name) for field in fields(record) if field.name not in in_arrays
    }
    if values.get("episode"):
        values["episode"] = scrubbed_values(asdict(values["episode"]))
    return values


def _outline(rollout: Rollout, grammars: dict[str, int]) -> list[Any]:
    """Its length, and the rest."""
    rest = _small_fields(rollout)
    if rollout.teacher:
        rest["teacher"] = rollout.teacher.token_ids.shape
    if rollout.constraints:
        rest["constraints"] = [
            [start, end, grammars.setdefault(grammar, len(grammars))]
            for start, end, grammar in rollout.constraints
        ]
    return [len(rollout.token_ids), rest]


def _teacher_logprobs(
    arrays: Mapping[str, np.ndarray], shapes: Sequence[list[int] | None]
) -> Iterator[TeacherLogprobs | None]:
    sizes = [math.prod(shape) for shape in shapes if shape]
    tokens = pieces(arrays["teacher_tokens"], sizes, np.int32) if sizes else iter(())
    logprobs = pieces(arrays["teacher_logprobs"], sizes, np.float32) if sizes else iter(())
    for shape in shapes:
        yield TeacherLogprobs(next(tokens).reshape(shape), next(logprobs).reshape(shape)) if shape else None


def _rollout(
    tokens: np.ndarray,
    logprobs: np.ndarray,
    grammars: Sequence[str],
    stop_reason: str,
    given: Any = (),
    breaks: Any = (),
    episode: Any = None,
    constraints: Any = (),
    **rest: Any,
) -> Rollout:
    return Rollout(
        tokens,
        logprobs,
        StopReason(stop_reason),
        given=tuple(map(tuple, given)),
        breaks=tuple(breaks),
        constraints=tuple(Constrained(start, end, grammars[number]) for start, end, number in constraints),
        episode=episode and Episode(**episode | {"last_turn": StopReason(episode["last_turn"])}),
        **rest,
    )
