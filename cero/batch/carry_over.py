"""`rollout.carry_over`: the groups that were planned and charged, and are not whole yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cero.allocation import Plan
from cero.records import Rollout


@dataclass(frozen=True, slots=True)
class Flight:
    prompt: int
    count: int
    seed: int
    epoch: int
    first_step: int  # the updates that there had been when it was planned
    predicted: float  # NaN unless a learned prior planned it
    rollouts: tuple[Rollout, ...] = ()


def late_plan(flights: Sequence[Flight]) -> Plan:
    """For flights of one epoch, among which no prompt comes twice."""
    prompts, counts, predicted = (
        np.array([getattr(f, name) for f in flights]) for name in ("prompt", "count", "predicted")
    )
    return Plan(
        prompts, counts, flights[0].epoch, predicted=None if np.isnan(predicted[0]) else predicted, late=True
    )


class CarriedGroups:
    def __init__(self) -> None:
        self.flights: list[Flight] = []  # oldest first

    @property
    def rollouts(self) -> int:
        return sum(flight.count for flight in self.flights)

    def age(self) -> None:
        """After an update, every token so far is an older policy's."""
        self.flights = [
            replace(
                flight, rollouts=tuple(replace(r, stale_tokens=len(r.token_ids)) for r in flight.rollouts)
            )
            for flight in self.flights
        ]

    def state_dict(self) -> dict[str, np.ndarray]:
        flights, rollouts = self.flights, [rollout for flight in self.flights for rollout in flight.rollouts]
        return {
            "flights": np.array(
                [(f.prompt, f.count, f.seed, f.epoch, f.first_step, len(f.rollouts)) for f in flights],
                np.int64,
            ),
            "predicted": np.array([flight.predicted for flight in flights]),
            "rollouts": np.array(
                [(len(r.token_ids), r.truncated, r.stale_tokens, r.unfinished) for r in rollouts], np.int64
            ),
            "tokens": np.concatenate([np.zeros(0, np.int32), *(rollout.token_ids for rollout in rollouts)]),
            "logprobs": np.concatenate(
                [np.zeros(0, np.float32), *(rollout.logprobs for rollout in rollouts)]
            ),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        rollouts, span = [], slice(0, 0)
        for length, truncated, stale, unfinished in state["rollouts"].tolist():
            span = slice(span.stop, span.stop + length)
            rollouts.append(
                Rollout(
                    state["tokens"][span], state["logprobs"][span], bool(truncated), stale, bool(unfinished)
                )
            )
        remaining = iter(rollouts)
        self.flights = [
            Flight(prompt, count, seed, epoch, step, rate, tuple(next(remaining) for _ in range(begun)))
            for (prompt, count, seed, epoch, step, begun), rate in zip(
                state["flights"].tolist(), state["predicted"].tolist(), strict=True
            )
        ]
