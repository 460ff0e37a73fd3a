"""What successes.jsonl keeps of a group: its best success, whole, for SFT in a later run."""

import zlib
from collections.abc import Sequence
from typing import Any

from cero.chat.message import as_dicts
from cero.chat.plain_calls import as_said
from cero.chat.renderer import Renderer
from cero.chat.tools import in_openais_form
from cero.credentials.scrubbing import holds_a_credential
from cero.data.sft.example import token_check
from cero.records import Group, Prompt, Rollout

MOST_ROWS = 20_000


def success_rows(
    step: int,
    prompts: Sequence[Prompt],
    groups: Sequence[Group],
    renderer: Renderer,
    budget: int = 0,
) -> list[dict[str, Any]]:
    """At most one a group. Each has its messages, which suit any model, and its tokens, which are exact.
    An episode of several traces is no one conversation, and is passed over. So is one that holds a credential,
    which its tokens would spell.

    Under a large `budget`, groups are chosen at random, so that the whole run has about MOST_ROWS at most.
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
        draw = zlib.crc32(f"{step} {prompt.problem.id}".encode()) / 2**32
        if won and draw * budget < MOST_ROWS * len(group.rollouts):
            reward, best = max(won, key=lambda pair: pair[0])
            messages = _messages(prompt, best, renderer)
            if not holds_a_credential(messages):
                rows.append(
                    {
                        "step": step,
                        "reward": reward,
                        **messages,
                        "sampled": _tokens(group.prompt_ids, best, renderer),
                    }
                )
    return rows


def _messages(prompt: Prompt, rollout: Rollout, renderer: Renderer) -> dict[str, Any]:
    episode = rollout.episode
    if episode is None:
        asked = {"prompt": as_dicts(prompt.messages)} if prompt.messages else {"problem": prompt.problem.text}
        return asked | {
            "completion": [{"role": "assistant", "content": rollout.text(renderer.source.decode)}]
        }
    said, tools = episode.messages, episode.tools
    if not episode.model_calls:
        said, tools = as_said(said, renderer.calls == "plain"), in_openais_form(renderer.tools)
    return {"prompt": episode.opening, "completion": said} | ({"tools": tools} if tools else {})


def _tokens(prompt_ids: list[int], rollout: Rollout, renderer: Renderer) -> dict[str, Any]:
    # An environment's opening is the first span of its rollouts, and their prompt is empty.
    opening = rollout.given[0][1] if rollout.given and rollout.given[0][0] == 0 else 0
    tokens = rollout.token_ids.tolist()
    return {
        "tokens": " ".join(map(str, tokens[opening:])),
        "given": [[start - opening, end - opening] for start, end in rollout.given if start],
        "check": token_check(prompt_ids + tokens[:opening], tokens[opening:], renderer),
    }
