"""Whole groups, waiting for a batch to fill."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cero.batch.storage import Arrays, load_groups, load_json, store_groups, store_json
from cero.records import Group
from cero.sums import Sums

TOP_UP_MARGIN = 1.1
LOWEST_KEEP_RATE = 0.1
KEEP_RATE_FADE = 0.8  # a step
# Only some runs have these.
BY_NAME = ("reward/", "source/", "tool/", "model_calls_mean", "traces_mean", "crash_ratio")


class Buffer:
    def __init__(self, batch_rollouts: int) -> None:
        self._batch_rollouts = batch_rollouts
        self.groups: list[Group] = []
        # Sums over all that was generated for this batch, so that dropping groups cannot flatter the metrics.
        self.tally = Sums()
        # Recent rollouts, faded: [kept, generated]. With None, only the capacity is ever asked for.
        self._recent: list[float] | None = [0.0, 0.0]

    @property
    def wanted(self) -> int:
        """The rollouts to ask for. Where groups get dropped, more than the capacity, so that one round fills it."""
        kept, generated = self._recent or (0, 0)
        if kept == generated:
            return self.capacity
        return math.ceil(self.capacity * TOP_UP_MARGIN / max(kept / generated, LOWEST_KEEP_RATE))

    @property
    def capacity(self) -> int:
        return self._batch_rollouts - sum(len(group.rollouts) for group in self.groups)

    @property
    def full(self) -> bool:
        return self.capacity <= 0

    def add(self, groups: Sequence[Group], keep: Iterable[bool]) -> None:
        for group, kept in zip(groups, keep, strict=True):
            if kept and (trained := group.without_failures()).rollouts:
                self.groups.append(trained)
            for episode in filter(None, (rollout.episode for rollout in group.rollouts)):
                self.tally.add(
                    episodes=1,
                    turns=episode.turns,
                    tool_calls=episode.tool_calls,
                    tool_errors=episode.tool_errors,
                    failures=bool(episode.failure),
                )
                if episode.model_calls is not None:
                    self._note_mean("model_calls_mean", episode.model_calls, 1)
                    self._note_mean("crash_ratio", bool(episode.crash), 1)
                for tool, error in episode.tool_outcomes:
                    if tool:  # a name that the model made up gets no metric
                        self.tally[f"tool/{tool}/calls"] += 1
                        self._note_mean(f"tool/{tool}/error_ratio", bool(error), 1)
            for rollout in (r for r in group.rollouts if r.episode and r.episode.model_calls):
                self._note_mean("traces_mean", 1 + len(rollout.breaks), 1)
            if self._recent:
                self._recent = [
                    self._recent[0] + len(group.rollouts) * bool(kept),
                    self._recent[1] + len(group.rollouts),
                ]
            for name, value in (part for verdict in group.verdicts for part in verdict.parts.items()):
                self._note_mean(f"reward/{name}", value, 1)
            self.tally.add(
                groups=1,
                lone_groups=int(len(group.rollouts) == 1),
                rollouts=len(group.rollouts),
                unscored=len(group.verdicts) - group.trials,
                reward=sum(group.scored_rewards),
                mixed_groups=int(group.mixed),
                mixed_rollouts=len(group.rollouts) * group.mixed,
                failed_groups=int(group.successes == 0 < group.trials),
                tokens=group.response_tokens,
                truncated=sum(rollout.truncated for rollout in group.rollouts),
                killed=sum(verdict.killed for verdict in group.verdicts),
            )

    def note_sources(self, sources: Iterable[str], groups: Sequence[Group]) -> None:
        for source, group in zip(sources, groups, strict=True):
            if source:
                size = len(group.rollouts)
                self._note_mean(f"source/{source}/reward_mean", sum(group.scored_rewards), group.trials)
                self._note_mean(f"source/{source}/success_rate", group.successes, group.trials)
                self._note_mean(f"source/{source}/response_tokens_mean", group.response_tokens, size)
                self.tally[f"source/{source}/rollouts"] += size

    def _note_mean(self, metric: str, total: float, count: int) -> None:
        self.tally.add(**{metric: total, f"count of {metric}": count})

    def note_predictions(self, predicted: Iterable[float], groups: Sequence[Group]) -> None:
        """`predicted` is each group's pass rate as a prior gave it beforehand."""
        for rate, group in zip(predicted, groups, strict=True):
            wins, losses = group.successes, group.trials - group.successes
            error = wins * (1 - rate) ** 2 + losses * rate**2
            self.tally.add(predicted=rate * (wins + losses), observed=wins, squared_error=error)

    def drain(self) -> tuple[list[Group], dict[str, Any]]:
        """The batch and its metrics."""
        groups, tally = self.groups, self.tally
        self.groups, self.tally = [], Sums()
        self._recent = self._recent and [KEEP_RATE_FADE * count for count in self._recent]
        by_name = [name for name in sorted(tally) if name.startswith(BY_NAME)]
        can_mix = tally["groups"] > tally["lone_groups"]  # one rollout cannot be a success and a failure
        return groups, {
            "batch_rollouts": sum(len(group.rollouts) for group in groups),
            "reward_mean": tally["reward"] / max(1, tally["rollouts"] - tally["unscored"]),
            "unscored_ratio": tally["unscored"] / tally["rollouts"],
            "effective_prompt_ratio": tally["mixed_groups"] / tally["groups"] if can_mix else None,
            "effective_rollout_ratio": tally["mixed_rollouts"] / tally["rollouts"] if can_mix else None,
            "all_wrong_ratio": tally["failed_groups"] / tally["groups"],
            "response_tokens_mean": tally["tokens"] / tally["rollouts"],
            "truncated_ratio": tally["truncated"] / tally["rollouts"],
            "grader_kills": tally["killed"],
            "generate_seconds": tally["generate_seconds"],
            "reward_seconds": tally["reward_seconds"],
            "decode_steps": tally["decode_steps"],
            **{
                name: tally[name] / count if (count := tally[f"count of {name}"]) else tally[name]
                for name in by_name
            },
            **_prediction_metrics(tally),
            **_episode_metrics(tally),
        }

    def state_dict(self) -> Arrays:
        return store_groups(self.groups) | {"counts": store_json([self.tally, self._recent])}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        tally, self._recent = load_json(state["counts"])
        self.groups, self.tally = load_groups(state), Sums(tally)


def _episode_metrics(tally: Sums) -> dict[str, float]:
    if "episodes" not in tally:
        return {}
    return {
        "turns_mean": tally["turns"] / tally["episodes"],
        "tool_calls_mean": tally["tool_calls"] / tally["episodes"],
        "tool_error_ratio": tally["tool_errors"] / max(1, tally["tool_calls"]),
        "environment_failures": tally["failures"],
        "environment_seconds": tally["environment_seconds"],
        "computed_token_ratio": tally["computed_tokens"] / max(1, tally["distinct_tokens"]),
    }


def _prediction_metrics(tally: Sums) -> dict[str, float | None]:
    if "predicted" not in tally:
        return {}
    predicted, observed, brier = (
        tally[name] / max(1, tally["rollouts"] - tally["unscored"])
        for name in ("predicted", "observed", "squared_error")
    )
    return {
        "predicted_pass_rate": predicted,
        "observed_pass_rate": observed,
        "prior_brier": brier,
        "prior_skill": 1 - brier / (observed * (1 - observed)) if 0 < observed < 1 else None,
    }
