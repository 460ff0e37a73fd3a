"""`rollout.carry_over`: the groups that were planned and charged, and are not whole yet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.allocation import Plan
from cero.batch.storage import Arrays, load_groups, store_groups
from cero.records import Group, GroupRequest, Prompt

NUMBERS = ("prompt_index", "count", "seed", "epoch", "first_step")  # that are stored of a request


def late_plan(requests: Sequence[GroupRequest]) -> Plan:
    """For requests of one epoch, among which no prompt comes twice."""
    predicted = np.array([request.predicted for request in requests])
    return Plan(
        np.array([request.prompt_index for request in requests]),
        np.array([request.count for request in requests]),
        requests[0].epoch,
        predicted=None if np.isnan(predicted[0]) else predicted,
        late=True,
    )


class CarriedGroups:
    def __init__(self, prompts: Sequence[Prompt]) -> None:
        self._prompts = prompts
        self.requests: list[GroupRequest] = []  # oldest first

    @property
    def rollouts(self) -> int:
        return sum(request.count for request in self.requests)

    def age(self) -> None:
        """After an update, every token so far is an older policy's."""
        self.requests = [
            replace(request, begun=tuple(replace(r, stale_tokens=len(r.token_ids)) for r in request.begun))
            for request in self.requests
        ]

    def state_dict(self) -> Arrays:
        requests = self.requests
        return store_groups([Group([], list(request.begun), []) for request in requests]) | {
            "flights": np.array(
                [[getattr(request, name) for name in NUMBERS] for request in requests], np.int64
            ),
            "predicted": np.array([request.predicted for request in requests]),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self.requests = []
        saved = zip(state["flights"].tolist(), state["predicted"].tolist(), load_groups(state), strict=True)
        for row, predicted, group in saved:
            numbers = dict(zip(NUMBERS, row, strict=True))
            prompt = self._prompts[numbers["prompt_index"]]
            self.requests.append(
                GroupRequest(prompt, begun=tuple(group.rollouts), predicted=predicted, **numbers)
            )
