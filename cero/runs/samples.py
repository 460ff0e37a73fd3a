"""What samples.jsonl keeps of a group: its first rollout, and any others that are needed to debug it."""

from collections.abc import Callable
from typing import Any

from cero.credentials.scrubbing import scrubbed
from cero.records import Chat, Group, Rollout, Verdict

SAMPLE_CHARACTERS = 1200
Show = Callable[[Rollout], str]


def group_sample(group: Group, show: Show) -> dict[str, Any]:
    first, *others = (_described(group.rollouts[n], group.verdicts[n], show) for n in _worth_keeping(group))
    for other in others:
        if "messages" in other:  # a long system message would otherwise fill the file
            other["shared_messages"] = _shared(first["messages"], other["messages"])
            other["messages"] = other["messages"][other["shared_messages"] :]
    if len(group.rollouts) > 1:
        first["rewards"] = [verdict.reward if verdict.scored else None for verdict in group.verdicts]
    return first | ({"others": others} if others else {})


def shorten(text: str) -> str:
    text, half = scrubbed(text), SAMPLE_CHARACTERS // 2  # half of a credential would not be found
    if len(text) <= SAMPLE_CHARACTERS:
        return text
    return f"{text[:half]} [… {len(text) - 2 * half:,} characters …] {text[-half:]}"


def _worth_keeping(group: Group) -> list[int]:
    """The first, which is a fair sample. Then one of each kind that the group has and those kept do not."""
    rewards, kept = group.scored_rewards, [0]
    ends = [max(rewards), min(rewards)] if rewards else []
    kinds = [
        [bool(rollout.failure) for rollout in group.rollouts],
        [bool(rollout.crash) for rollout in group.rollouts],
        [bool(_tool_errors(rollout)) for rollout in group.rollouts],
        [rollout.truncated for rollout in group.rollouts],
        *([verdict.scored and verdict.reward == end for verdict in group.verdicts] for end in ends),
    ]
    for is_of_kind in kinds:
        if any(is_of_kind) and not any(is_of_kind[place] for place in kept):
            kept.append(is_of_kind.index(True))
    return kept


def _described(rollout: Rollout, verdict: Verdict, show: Show) -> dict[str, Any]:
    described: dict[str, Any] = {
        "response": show(rollout),
        "reward": verdict.reward if verdict.scored else None,
    }
    if_any = {"parts": verdict.parts, "truncated": rollout.truncated, "tool_errors": _tool_errors(rollout)}
    if_any["crash"] = rollout.crash
    described |= {name: value for name, value in if_any.items() if value}
    if rollout.episode:
        described |= {"messages": rollout.episode.conversation, "failure": rollout.failure or None}
    return described


def _tool_errors(rollout: Rollout) -> list[tuple[str, str]]:
    outcomes = rollout.episode.tool_outcomes if rollout.episode else ()
    return [(name, error) for name, error in outcomes if error]


def _shared(one: list[Chat], other: list[Chat]) -> int:
    pairs = list(zip(one, other, strict=False))
    return next((place for place, (mine, theirs) in enumerate(pairs) if mine != theirs), len(pairs))
