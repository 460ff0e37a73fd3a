"""Whole groups, waiting for a batch to fill."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from cero.records import Group, Rollout, Verdict
from cero.runtime.sums import Sums


class Buffer:
    def __init__(self, batch_rollouts: int) -> None:
        self._batch_rollouts = batch_rollouts
        self.groups: list[Group] = []
        # Sums over all that was generated for this batch, so that dropping groups cannot flatter the metrics.
        self.tally = Sums()

    @property
    def room(self) -> int:
        return self._batch_rollouts - sum(len(group.rollouts) for group in self.groups)

    @property
    def full(self) -> bool:
        return self.room <= 0

    def add(self, groups: Sequence[Group], keep: Iterable[bool]) -> None:
        for group, kept in zip(groups, keep, strict=True):
            if kept:
                self.groups.append(group)
            self.tally.add(
                groups=1,
                lone_groups=int(len(group.rollouts) == 1),
                rollouts=len(group.rollouts),
                reward=sum(group.rewards),
                mixed_groups=int(group.mixed),
                mixed_rollouts=len(group.rollouts) * group.mixed,
                failed_groups=int(group.successes == 0),
                tokens=group.response_tokens,
                truncated=sum(rollout.truncated for rollout in group.rollouts),
                killed=sum(verdict.killed for verdict in group.verdicts),
            )

    def note_predictions(self, predicted: Iterable[float], groups: Sequence[Group]) -> None:
        """`predicted` is each group's pass rate as a prior gave it beforehand."""
        for rate, group in zip(predicted, groups, strict=True):
            wins, losses = group.successes, len(group.rollouts) - group.successes
            error = wins * (1 - rate) ** 2 + losses * rate**2
            self.tally.add(predicted=rate * (wins + losses), observed=wins, squared_error=error)

    def drain(self) -> tuple[list[Group], dict[str, Any]]:
        """The batch and its metrics."""
        groups, tally = self.groups, self.tally
        self.groups, self.tally = [], Sums()
        can_mix = tally["groups"] > tally["lone_groups"]  # one rollout cannot be a success and a failure
        return groups, {
            "batch_rollouts": sum(len(group.rollouts) for group in groups),
            "reward_mean": tally["reward"] / tally["rollouts"],
            "effective_prompt_ratio": tally["mixed_groups"] / tally["groups"] if can_mix else None,
            "effective_rollout_ratio": tally["mixed_rollouts"] / tally["rollouts"] if can_mix else None,
            "all_wrong_ratio": tally["failed_groups"] / tally["groups"],
            "response_tokens_mean": tally["tokens"] / tally["rollouts"],
            "truncated_ratio": tally["truncated"] / tally["rollouts"],
            "grader_kills": tally["killed"],
            "generate_seconds": tally["generate_seconds"],
            "reward_seconds": tally["reward_seconds"],
            **_prediction_metrics(tally),
        }

    def to_json(self) -> dict[str, Any]:
        groups = [
            {
                "prompt_ids": group.prompt_ids,
                "rollouts": [
                    [r.token_ids.tolist(), r.logprobs.tolist(), r.truncated] for r in group.rollouts
                ],
                "verdicts": [astuple(verdict) for verdict in group.verdicts],
                "advantages": group.advantages,
            }
            for group in self.groups
        ]
        return {"groups": groups, "tally": self.tally}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.tally = Sums(saved["tally"])
        self.groups = [
            Group(
                group["prompt_ids"],
                [
                    Rollout(np.array(t, np.int32), np.array(p, np.float32), cut)
                    for t, p, cut in group["rollouts"]
                ],
                [Verdict(*verdict) for verdict in group["verdicts"]],
                group.get("advantages"),
            )
            for group in saved["groups"]
        ]


def _prediction_metrics(tally: Sums) -> dict[str, float | None]:
    if "predicted" not in tally:
        return {}
    predicted, observed, brier = (
        tally[name] / tally["rollouts"] for name in ("predicted", "observed", "squared_error")
    )
    return {
        "predicted_pass_rate": predicted,
        "observed_pass_rate": observed,
        "prior_brier": brier,
        "prior_skill": 1 - brier / (observed * (1 - observed)) if 0 < observed < 1 else None,
    }
