"""How a task's rollouts come about, when each is a single response."""

from collections.abc import Sequence
from typing import Any

from cero.chat.message import prefill_of
from cero.records import GroupRequest, Prompt, Rollout, Sampling
from cero.rollout.job import Kind, RolloutJob
from cero.rollout.scheduler import responses
from cero.task import Task


class JobFactory:
    """Makes the scheduler's jobs for one task's groups. `EpisodeFactory` does so for rollouts of several turns."""

    has_turns = exact = open_by_themselves = False

    def __init__(self, task: Task, reads_calls: bool = False) -> None:
        """It `reads_calls` where rows offer tools of their own. Nothing runs those calls: they go to the reward."""
        self.task, self._reads_calls = task, reads_calls
        self._kind = Kind()

    @property
    def held(self) -> list[int]:
        """The seeds of the groups that were put off here, and had better come back."""
        return []

    def prompt_ids(self, prompt: Prompt) -> list[int]:
        """An episode's opening may differ from its neighbour's, and is then a part of its rollout instead."""
        return [] if self.open_by_themselves else prompt.token_ids

    def opened(self, prompts: Sequence[Prompt]) -> Sequence[Prompt]:
        """Each prompt with the tokens that one of its rollouts begins with."""
        return prompts

    def jobs(self, place: int, request: GroupRequest, sampling: Sampling) -> Sequence[RolloutJob]:
        return responses(place, request, self._kind, len(request.prompt.token_ids) + sampling.max_new_tokens)

    def begin_a_round(self, may_put_off: bool) -> None:
        """All of the round's `jobs` have been asked for."""

    def part_with(self, request: GroupRequest, jobs: Sequence[RolloutJob]) -> Sequence[RolloutJob]:
        """The group is whole, or is put off. Gives the jobs that stay open for a reward, and must be finished."""
        return []

    def calls_in(self, prompt: Prompt, rollout: Rollout) -> list[dict[str, Any]] | None:
        """Of the row's own tools. Empty if any of them is written wrongly."""
        if not self._reads_calls:
            return None
        if not prompt.tools:
            return []
        renderer = self.task.renderer
        lead = renderer.lead_after(prompt.messages[-1].role) + prefill_of(prompt.messages)
        parsed = renderer.parse_calls(lead, renderer.spelled(rollout.token_ids.tolist()), prompt.tools)
        return [{"name": call.name, "arguments": call.arguments} for call in parsed.calls]
