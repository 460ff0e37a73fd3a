"""What successes.jsonl keeps of a group: its best success, whole, for a later run to imitate."""

import zlib
from collections.abc import Sequence
from typing import Any

from cero.credentials.scrubbing import holds_a_credential
from cero.data.sft.earlier_run import as_said
from cero.data.sft.example import token_check
from cero.envs.stage import Stage
from cero.models.source import ModelSource
from cero.records import Group, Prompt, Rollout

MOST_ROWS = 20_000


def success_rows(
    step: int,
    prompts: Sequence[Prompt],
    groups: Sequence[Group],
    source: ModelSource,
    stage: Stage | None,
    budget: int = 0,
) -> list[dict[str, Any]]:
    """At most one a group. Each has its messages, which suit any model, and its tokens, which are exact.
    An episode of several traces is no one conversation, and is passed over. So is one that holds a credential,
    which its tokens would spell.

    Under a large `budget`, groups are chosen by lot, so that the whole run has about MOST_ROWS at most.
    """
    rows = []
    for prompt, group in zip(prompts, groups, strict=True):
        won = [
            (verdict.reward, rollout)
            for rollout, verdict in zip(group.rollouts, group.verdicts, strict=True)
            if verdict.success
            and verdict.scored
            and not (rollout.truncated or rollout.failure or rollout.breaks)
        ]
        lot = zlib.crc32(f"{step} {prompt.problem.id}".encode()) / 2**32
        if won and lot * budget < MOST_ROWS * len(group.rollouts):
            reward, best = max(won, key=lambda pair: pair[0])
            messages = _messages(prompt, best, source, stage)
            if not holds_a_credential(messages):
                rows.append(
                    {
                        "step": step,
                        "reward": reward,
                        **messages,
                        "sampled": _tokens(group.prompt_ids, best, source),
                    }
                )
    return rows


def _messages(prompt: Prompt, rollout: Rollout, source: ModelSource, stage: Stage | None) -> dict[str, Any]:
    if rollout.episode is None:
        asked = {"prompt": list(prompt.messages)} if prompt.messages else {"problem": prompt.problem.text}
        return asked | {"completion": [{"role": "assistant", "content": rollout.text(source.decode)}]}
    if (episode := rollout.episode).model_calls:
        tools = {"tools": episode.tools} if episode.tools else {}
        return {"prompt": episode.opening, "completion": episode.messages} | tools
    schemas = stage.environment.schemas if stage else []
    return {
        "prompt": rollout.episode.opening,
        "completion": as_said(rollout.episode.messages, stage is not None and stage.config.calls == "plain"),
    } | ({"tools": [{"type": "function", "function": schema} for schema in schemas]} if schemas else {})


def _tokens(prompt_ids: list[int], rollout: Rollout, source: ModelSource) -> dict[str, Any]:
    # An environment's opening is the first span of its rollouts, and their prompt is empty.
    opening = rollout.given[0][1] if rollout.given and rollout.given[0][0] == 0 else 0
    tokens = rollout.token_ids.tolist()
    return {
        "tokens": " ".join(map(str, tokens[opening:])),
        "given": [[start - opening, end - opening] for start, end in rollout.given if start],
        "check": token_check(prompt_ids + tokens[:opening], tokens[opening:], source.tokenizer),
    }
