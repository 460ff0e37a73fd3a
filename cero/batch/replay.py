"""`trainer.replay`: recent rollouts, trained on again with the advantages and log-probs that they had."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.records import Group, Rollout, Verdict

KEPT_STEPS = 8


class Replay:
    def __init__(self) -> None:
        self._kept: list[tuple[int, Group]] = []  # each rollout as a group of its own, with its step

    def extend(
        self, groups: Sequence[Group], step: int, ratio: float, random: np.random.Generator
    ) -> list[Group]:
        """The fresh groups, which have their advantages, and then up to `ratio` old rollouts for each new."""
        if not ratio:
            self._kept = []
            return list(groups)
        fresh = [
            Group(group.prompt_ids, [_aged(rollout)], [verdict], [advantage])
            for group in groups
            for rollout, verdict, advantage in zip(
                group.rollouts, group.verdicts, group.advantages or [], strict=True
            )
        ]
        # In their first order, so that a prompt's responses can share it again.
        drawn = np.sort(random.permutation(len(self._kept))[: round(ratio * len(fresh))])
        reused = [self._kept[index][1] for index in drawn]
        self._kept = [pair for pair in self._kept if pair[0] > step - KEPT_STEPS]
        self._kept += [(step, group) for group in fresh]
        return [*groups, *reused]

    def state_dict(self) -> dict[str, np.ndarray]:
        """Plain arrays: as JSON, eight batches of long responses would take hundreds of megabytes."""
        groups = [group for _, group in self._kept]
        rows = [
            (
                step,
                len(g.prompt_ids),
                g.response_tokens,
                g.rollouts[0].truncated,
                g.successes,
                *g.rewards,
                *(g.advantages or []),
            )
            for step, g in self._kept
        ]
        no_tokens, no_logprobs = np.zeros(0, np.int32), np.zeros(0, np.float32)
        return {
            "rows": np.array(rows, np.float64),
            "prompts": np.concatenate([no_tokens, *(np.array(g.prompt_ids, np.int32) for g in groups)]),
            "tokens": np.concatenate([no_tokens, *(g.rollouts[0].token_ids for g in groups)]),
            "logprobs": np.concatenate([no_logprobs, *(g.rollouts[0].logprobs for g in groups)]),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._kept = []
        prompt = response = slice(0, 0)
        for step, asked, answered, truncated, success, reward, advantage in state["rows"].tolist():
            prompt = slice(prompt.stop, prompt.stop + int(asked))
            response = slice(response.stop, response.stop + int(answered))
            rollout = _aged(Rollout(state["tokens"][response], state["logprobs"][response], bool(truncated)))
            group = Group(
                state["prompts"][prompt].tolist(), [rollout], [Verdict(reward, bool(success))], [advantage]
            )
            self._kept.append((int(step), group))


def _aged(rollout: Rollout) -> Rollout:
    return replace(rollout, stale_tokens=len(rollout.token_ids))
