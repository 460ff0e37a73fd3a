"""From the allocator's plans to graded groups: a whole plan at a time, or those groups that finish first."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from cero.allocation import Plan
from cero.batch.partial_rollouts import late_plan
from cero.config import Config
from cero.errors import AbandonedError, BrokenEnvironmentError, RewardError, TrainingError
from cero.records import Group, GroupRequest, Prompt, Sampling
from cero.rollout.collector import Collector
from cero.rollout.seeds import derive_seed
from cero.runs.state import RunState
from cero.runs.tracking import Tracker
from cero.task import configs_of
from cero.training.failures import FailureWatch


def outcomes(groups: Sequence[Group]) -> list[list[int]]:
    """What an allocator observes: the successes, and the trials too if some rollout had no reward."""
    trials = [group.trials for group in groups]
    whole = trials == [len(group.rollouts) for group in groups]
    return [[group.successes for group in groups], *([] if whole else [trials])]


@dataclass
class PlanRunner:
    config: Config
    prompts: Sequence[Prompt]
    state: RunState
    collector: Collector
    tracker: Tracker | None

    def __post_init__(self) -> None:
        self._tasks = configs_of(self.collector.tasks)
        # A short run must not spend most of its budget before it gives up.
        budget = self.state.allocator.budget
        most_lost = min(budget, max(self.config.trainer.batch_rollouts, budget // 4))
        self._watches = {
            name: FailureWatch(name, min(own.environment.max_failures, most_lost))
            for name, own in self._tasks.items()
        }

    def take(self, wanted: int) -> Iterator[tuple[Plan, list[Group]]]:
        """About `wanted` rollouts. The allocator must observe each plan before the next is taken."""
        state = self.state
        before = state.allocator.state_dict(), state.visits.copy(), list(state.carried.requests)
        try:
            if self.config.rollout.carry_over or state.carried.requests:
                yield from self._first_to_finish(wanted)
            else:
                plan = state.allocator.plan(wanted)
                yield plan, self.whole(plan)
        except (RewardError, AbandonedError):
            # As if these had never been planned, so that the run can be saved and resume exactly.
            allocator, state.visits, state.carried.requests = before
            state.allocator.rewind(allocator)
            raise

    def whole(self, plan: Plan) -> list[Group]:
        return self._noted(plan, self._generate(self._requests(plan)))

    def _first_to_finish(self, wanted: int) -> Iterator[tuple[Plan, list[Group]]]:
        allocator, carried, settings = self.state.allocator, self.state.carried, self.config.rollout
        target = math.ceil(wanted + (settings.in_flight - 1) * allocator.batch_rollouts) * settings.carry_over
        while carried.rollouts < target and not allocator.finished:
            plan = allocator.plan(target - carried.rollouts)
            carried.requests += self._requests(plan)
            allocator.defer(plan)
        pairs = list(zip(carried.requests, self._generate(carried.requests, wanted), strict=True))
        carried.requests = [
            replace(request, begun=tuple(group.rollouts)) for request, group in pairs if not group.verdicts
        ]
        whole = [(request, group) for request, group in pairs if group.verdicts]
        for _, of_one_epoch in groupby(whole, key=lambda pair: pair[0].epoch):
            requests, groups = zip(*of_one_epoch, strict=True)
            plan = late_plan(requests)
            yield plan, self._noted(plan, groups)

    def _requests(self, plan: Plan) -> list[GroupRequest]:
        state, wanted = self.state, list(zip(plan.prompts.tolist(), plan.counts.tolist(), strict=True))
        if any(other != wanted for other in self.collector.world.gather(wanted)):
            raise TrainingError(
                "the ranks' allocators planned differently. Draw random numbers from a fixed seed."
            )
        requests = []
        for place, (index, count) in enumerate(wanted):
            seed = derive_seed(self.config.seed, self.prompts[index].problem.id, int(state.visits[index]))
            predicted = math.nan if plan.predicted is None else float(plan.predicted[place])
            requests.append(
                GroupRequest(
                    self.prompts[index],
                    count,
                    seed,
                    prompt_index=index,
                    epoch=plan.epoch,
                    first_step=state.step,
                    predicted=predicted,
                )
            )
        state.visits[plan.prompts] += 1
        return requests

    def _generate(self, requests: Sequence[GroupRequest], enough: int | None = None) -> list[Group]:
        state, settings, expected = self.state, self.config.rollout, self.state.expected_tokens()
        requests = [
            replace(
                request,
                expected_tokens=expected[request.prompt_index],
                due=state.step - request.first_step >= settings.carry_steps,
            )
            for request in requests
        ]
        sampling = Sampling(settings.max_new_tokens, settings.temperature)
        groups, costs = self.collector.collect(requests, sampling, step=state.step, enough=enough)
        graded: dict[str, list[int]] = {task: [] for task in self._tasks}
        for place, (request, group) in enumerate(zip(requests, groups, strict=True)):
            if group.verdicts:
                graded[request.prompt.problem.task].append(place)
        try:
            for task, places in graded.items():
                rollouts = [rollout for place in places for rollout in groups[place].rollouts]
                self._watches[task].check([rollout.episode for rollout in rollouts if rollout.episode])
        except BrokenEnvironmentError:
            if self.tracker:
                self.tracker.last_groups([request.prompt_index for request in requests], groups)
            raise
        for task, places in graded.items():
            own = state.batcher.floors.applied(task, [groups[n] for n in places], self._tasks[task].reward)
            for place, group in zip(places, own, strict=True):
                groups[place] = group
        state.buffer.tally.add(**costs)
        return groups

    def _noted(self, plan: Plan, finished: Sequence[Group]) -> list[Group]:
        """The groups as the batcher appraises them, counted and logged."""
        state, groups = self.state, self.state.batcher.appraise(plan, finished, self.config)
        state.response_tokens[plan.prompts] = [
            group.response_tokens / len(group.rollouts) for group in groups
        ]
        state.epoch = plan.epoch if groups else state.epoch
        problems = [self.prompts[index].problem for index in plan.prompts]
        state.buffer.note_sources([problem.source for problem in problems], groups)
        state.buffer.note_sources([problem.task for problem in problems], groups)
        if plan.predicted is not None:
            state.buffer.note_predictions(plan.predicted.tolist(), groups)
        if self.tracker:
            self.tracker.groups(plan, finished, groups)
        return groups
