"""An earlier checkpoint's state. Its weights and optimizer need no change."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from cero.allocation.ageing import RETENTIONS
from cero.batch.storage import OUTLINE, Arrays, load_groups, load_json, pieces, store_groups, store_json
from cero.batch.store import Store
from cero.batch.tasks import load_by_task, store_by_task
from cero.records import Group, Rollout, StopReason, Verdict

Parts = dict[str, Arrays]  # by the name of their file
ENOUGH_GROUPS = 1000  # for any number of further updates


def todays_scalars(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {"in_sft" if name == "imitating" else name: value for name, value in saved.items()}


def todays_parts(saved: Parts, scalars: Mapping[str, Any]) -> Parts:
    parts = {name: _todays_groups(arrays) if OUTLINE in arrays else arrays for name, arrays in saved.items()}
    if "buffer" in scalars:
        parts["buffer"] = _buffer(scalars["buffer"])
    if "carried" in parts and OUTLINE not in parts["carried"]:
        parts["carried"] = _carried(parts["carried"])
    if "store" not in parts:
        parts["store"] = _one_store(parts.get("replay"), parts.get("memory"))
    if "baseline" in parts:
        parts["baseline"] = _extremes(parts["baseline"]) | parts["baseline"]
    if "reuse" in parts:  # once it had begun, it made every further update
        has_begun = parts["reuse"]["updates"].any()
        parts["reuse"] = {"informative_groups": np.array(ENOUGH_GROUPS if has_begun else 0)} | parts["reuse"]
    if "size" in parts["allocator"]:  # with tasks it has a part for each, which came after these fields
        parts["allocator"] = _added_to_allocator(parts["allocator"]) | parts["allocator"]
    return parts


def _added_to_allocator(saved: Arrays) -> Arrays:
    """A run that began before the rule could age goes on without."""
    size = int(saved["size"])
    added: Arrays = {"_unjudged": np.zeros(size, np.int64)}
    if saved["_rule"] == zlib.crc32(b"cero"):
        added["_ages"], added["_kept"] = np.array(False), np.array(1.0)
        added["_fits"] = np.zeros(len(RETENTIONS))
        added["_earlier"] = np.zeros((2, size))
        added["_last_visit"] = np.zeros(size, np.int64)
    return added


def _stop_reason(truncated: Any, unfinished: Any = False, failed: Any = False) -> StopReason:
    if failed:
        return StopReason.FAILED
    if unfinished:
        return StopReason.UNFINISHED
    return StopReason.TRUNCATED if truncated else StopReason.ENDED


def _todays_groups(arrays: Arrays) -> Arrays:
    """Formats 2 and 3 had a flag for each stop reason, and another name for the teacher's log-probs."""
    outline = load_json(arrays[OUTLINE])
    for _, rollout in (pair for group in outline for pair in group["rollouts"]):
        if "advice" in rollout:
            rollout["teacher"] = rollout.pop("advice")
        episode = rollout.get("episode")
        if episode:
            episode["last_turn"] = _stop_reason(episode.pop("cut_off"))
        flags = rollout.pop("truncated"), rollout.pop("unfinished"), episode and episode["failure"]
        rollout["stop_reason"] = _stop_reason(*flags)
    renamed = {name.replace("advice_", "teacher_"): array for name, array in arrays.items()}
    return renamed | {OUTLINE: store_json(outline), "grammars": store_json([])}


def _extremes(baseline: Arrays) -> Arrays:
    """The mean rewards of a failure and of a success stand in for them. They show whether rewards have differed."""
    extremes = {}
    for task, totals in load_by_task("by_outcome", baseline).items():
        means = [total / count for total, count in totals if count > 0]
        if means:
            extremes[task] = np.array([min(means), max(means)])
    return store_by_task("extremes", extremes)


def _one_store(replay: Arrays | None, memory: Arrays | None) -> Arrays:
    """A rollout that both held is there twice, which changes no draw."""
    empty = Store().state_dict()
    replay, memory = replay or empty | {"rows": empty["steps"]}, memory or empty
    replay = replay if OUTLINE in replay else _replay(replay)
    recent = np.arange(len(replay["rows"]) + len(memory["steps"])) < len(replay["rows"])
    return store_groups(load_groups(replay) + load_groups(memory)) | {
        "steps": np.concatenate([replay["rows"], memory["steps"]]),
        "recent": recent,
        "lasting": ~recent,
        "lots": np.concatenate([np.zeros(len(replay["rows"])), memory["lots"]]),
        "bar": memory["bar"],
    }


# Format 1 stored rollouts in the three ways below.


def _buffer(saved: Mapping[str, Any]) -> Arrays:
    def rollout(
        ids: Any, logprobs: Any, truncated: bool, stale: int = 0, unfinished: bool = False
    ) -> Rollout:
        return Rollout(np.array(ids), np.array(logprobs), _stop_reason(truncated, unfinished), stale)

    groups = [
        Group(
            group["prompt_ids"],
            [rollout(*each) for each in group["rollouts"]],
            [Verdict(*verdict) for verdict in group["verdicts"]],
            group.get("advantages"),
        )
        for group in saved["groups"]
    ]
    return store_groups(groups) | {"counts": store_json([saved["tally"], saved.get("recent")])}


def _replay(saved: Arrays) -> Arrays:
    steps, asked, answered, truncated, successes, rewards, advantages = saved["rows"].reshape(-1, 7).T
    prompts = pieces(saved["prompts"], asked.astype(int), np.int32)
    rollouts = (
        Rollout(ids, logprobs, _stop_reason(cut), stale_tokens=len(ids))
        for ids, logprobs, cut in zip(*_responses(saved, answered.astype(int)), truncated, strict=True)
    )
    groups = [
        Group(next(prompts).tolist(), [next(rollouts)], [Verdict(reward, bool(success))], [advantage])
        for success, reward, advantage in zip(successes, rewards, advantages, strict=True)
    ]
    return store_groups(groups) | {"rows": steps.astype(np.int64)}


def _carried(saved: Arrays) -> Arrays:
    flights, rows = saved["flights"].reshape(-1, 6), saved["rollouts"].reshape(-1, 4)
    rollouts = (
        Rollout(ids, logprobs, _stop_reason(cut, unfinished), stale)
        for ids, logprobs, (_, cut, stale, unfinished) in zip(
            *_responses(saved, rows[:, 0]), rows, strict=True
        )
    )
    groups = [Group([], [next(rollouts) for _ in range(begun)], []) for begun in flights[:, 5]]
    return store_groups(groups) | {"flights": flights[:, :5], "predicted": saved["predicted"]}


def _responses(saved: Arrays, lengths: np.ndarray) -> list[Any]:
    return [pieces(saved["tokens"], lengths, np.int32), pieces(saved["logprobs"], lengths, np.float32)]
