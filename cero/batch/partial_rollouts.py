"""`rollout.carry_over`: the groups that were planned and charged, and are not whole yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cero.allocation import Plan
from cero.batch.storage import OUTLINE, Arrays, load_groups, store_groups
from cero.compat.format_1 import carried_arrays
from cero.records import Group, Rollout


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

    def state_dict(self) -> Arrays:
        flights = self.flights
        return store_groups([Group([], list(flight.rollouts), []) for flight in flights]) | {
            "flights": np.array(
                [(f.prompt, f.count, f.seed, f.epoch, f.first_step) for f in flights], np.int64
            ),
            "predicted": np.array([flight.predicted for flight in flights]),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        state = state if OUTLINE in state else carried_arrays(state)
        self.flights = [
            Flight(prompt, count, seed, epoch, step, rate, tuple(group.rollouts))
            for (prompt, count, seed, epoch, step), rate, group in zip(
                state["flights"].tolist(), state["predicted"].tolist(), load_groups(state), strict=True
            )
        ]
