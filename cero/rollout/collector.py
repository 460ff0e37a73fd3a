"""Generating and grading groups over all ranks. Training and evaluation share this."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, zip_longest

from cero.distributed.balance import balance
from cero.distributed.world import ALONE, Replica, World
from cero.errors import AbandonedError, BlockedLoopError
from cero.models.source import ModelSource
from cero.records import Group, GroupRequest, Prompt, Rollout, Sampling
from cero.reward import Submission
from cero.rollout.engine import Engine
from cero.rollout.grading import Grading
from cero.rollout.job import RolloutJob
from cero.rollout.responses import JobFactory
from cero.rollout.rows import Endings
from cero.rollout.scheduler import Round, mirror
from cero.sums import Sums
from cero.task import Tasks
from cero.user_code.threads import Watch

PASSES_BETWEEN_QUESTIONS = 32
Drawn = Iterator[tuple[int, list[Rollout], Sequence[RolloutJob]]]  # with the jobs that a reward will look at


def shares_of(requests: Sequence[GroupRequest], replicas: int) -> list[list[int]]:
    costs = [each.count * (len(each.prompt.token_ids) + each.expected_tokens) for each in requests]
    return balance(costs, replicas)


def share_of_enough(enough: int, own: Sequence[GroupRequest], requests: Sequence[GroupRequest]) -> int:
    """Each replica stops at its own share, so that none has to ask the others."""
    return math.ceil(enough * sum(each.count for each in own) / sum(each.count for each in requests))


@dataclass(frozen=True)
class Collector:
    engine: Engine
    factories: Mapping[str, JobFactory]  # by task
    source: ModelSource
    world: World
    tensor_parallel: int = 1
    replica: Replica = ALONE
    stop: Sequence[str] = ()  # needed where a task has turns
    must_abandon: Callable[[], bool] = lambda: False  # whether a stop signal can wait no longer
    max_steps: int = 0  # as a reward in TRL's style is told

    @property
    def tasks(self) -> Tasks:
        return {name: factory.task for name, factory in self.factories.items()}

    def collect(
        self,
        requests: Sequence[GroupRequest],
        sampling: Sampling,
        *,
        step: int = 0,
        enough: int | None = None,
    ) -> tuple[list[Group], Sums]:
        """Every rank gets every group, in the requests' own sequence, and what each phase cost.

        With `enough`, groups beyond that many rollouts may come back unfinished, and without verdicts. The first
        requests are then served first.
        """
        if not requests:
            return [], Sums()
        started, passes = time.perf_counter(), self.engine.decode_steps
        factories = [self.factories[request.prompt.problem.task] for request in requests]
        tasks = [factory.task for factory in factories]
        mine = self._share(requests, oldest_first=enough is not None)
        if enough is not None:
            enough = share_of_enough(enough, [requests[n] for n in mine], requests)
        grading, costs, fault = Grading(self._watch), Sums(), None
        drawn: dict[int, list[Rollout]] = {}
        kept: dict[int, Sequence[RolloutJob]] = {}

        def submissions(index: int) -> list[Submission]:
            whole = [] if any(rollout.unfinished for rollout in drawn[index]) else drawn[index]
            pairs = zip_longest(whole, kept.get(index, ()))
            return [self._submission(requests[index].prompt, r, own, sampling, step) for r, own in pairs]

        try:
            for position, rollouts, own in self._generate(
                [requests[n] for n in mine], sampling, enough, costs
            ):
                index = mine[position]
                if self.world.rank % self.tensor_parallel:  # the replica's first rank holds the same rollouts
                    continue
                drawn[index], kept[index] = rollouts, own
                if not tasks[index].grader.batch_wide:
                    grading.submit(tasks[index].grader, {index: submissions(index)})
                    if own:  # at once, or a large evaluation would hold every environment that it has made
                        grading.once_graded(index, partial(_finish, own))
        except (BlockedLoopError, AbandonedError) as error:  # all ranks raise it together
            fault = type(error)(str(error))
        shares = self.world.gather((drawn, self.engine.decode_steps - passes, costs, fault))
        if cause := next((fault for *_, fault in shares if fault), None):
            raise cause
        drawn = {index: rollouts for share, *_ in shares for index, rollouts in share.items()}
        for task in (task for task in self.tasks.values() if task.grader.batch_wide):
            # One call, whatever the number of ranks. But environments cannot leave theirs.
            here = list(range(len(requests))) if self.world.is_main else []
            if task.grader.needs_environments:
                here = sorted(kept)
            grading.submit(task.grader, {index: submissions(index) for index in here if tasks[index] is task})
        verdicts = grading.finish(self.world)
        _finish(job for index, own in kept.items() if tasks[index].grader.batch_wide for job in own)
        groups = [
            Group(factories[n].prompt_ids(request.prompt), drawn[n], verdicts[n])
            for n, request in enumerate(requests)
        ]
        waited = costs["environment_seconds"]
        totals = Sums(
            generate_seconds=time.perf_counter() - started - grading.seconds - waited,
            reward_seconds=grading.seconds,
            decode_steps=max(steps for _, steps, *_ in shares),
        )
        if any(factory.has_turns for factory in factories):
            totals.add(environment_seconds=waited)
            for name in ("computed_tokens", "distinct_tokens"):
                totals[name] = sum(own[name] for _, _, own, _ in shares)
        return groups, totals

    def text(self, rollout: Rollout) -> str:
        return rollout.text(self.source.decode)

    def opened(self, prompts: Sequence[Prompt]) -> Sequence[Prompt]:
        """Each prompt with the tokens that one of its rollouts begins with. Every rank does a share."""
        if not any(factory.open_by_themselves for factory in self._factories):
            return prompts
        found: dict[int, Prompt] = {}
        for name, factory in self.factories.items():
            mine = range(self.world.rank, len(prompts), self.world.size)
            places = [place for place in mine if prompts[place].problem.task == name]
            found.update(zip(places, factory.opened([prompts[place] for place in places]), strict=True))
        found = {place: prompt for share in self.world.gather(found) for place, prompt in share.items()}
        return [found[place] for place in range(len(prompts))]

    @property
    def _factories(self) -> list[JobFactory]:
        return list(self.factories.values())

    def _share(self, requests: Sequence[GroupRequest], oldest_first: bool) -> list[int]:
        """This replica's requests. An episode that was put off stays where its environment is."""
        replica, held = self.world.rank // self.tensor_parallel, []
        if any(factory.has_turns for factory in self._factories):
            held = self.world.gather([seed for factory in self._factories for seed in factory.held])
        homes = {seed: number for number, seeds in enumerate(held[:: self.tensor_parallel]) for seed in seeds}
        free = [n for n, request in enumerate(requests) if not (request.begun and request.seed in homes)]
        shares = shares_of([requests[n] for n in free], self.world.size // self.tensor_parallel)
        mine = [
            n for n, request in enumerate(requests) if request.begun and homes.get(request.seed) == replica
        ]
        mine += [free[place] for place in shares[replica]]
        # Or with few slots the cheap groups would never get their turn.
        return sorted(mine) if oldest_first else mine

    def _generate(
        self, requests: Sequence[GroupRequest], sampling: Sampling, enough: int | None, costs: Sums
    ) -> Drawn:
        """Responses need no leader, since every rank of a replica knows them all beforehand."""
        factories = [self.factories[request.prompt.problem.task] for request in requests]
        if not any(factory.has_turns for factory in (factories if enough is None else self._factories)):
            drawn = self.engine.generate(requests, sampling, enough, self._watch_together())
            yield from ((place, rollouts, []) for place, rollouts in drawn)
            return
        fault = None
        with self.engine.decoding(Endings(sampling, self.source, self.stop), enough is not None) as decoding:
            if not self.replica.leads:
                mirror(decoding, self.replica)
                return
            pairs = enumerate(zip(factories, requests, strict=True))
            groups = [factory.jobs(place, request, sampling) for place, (factory, request) in pairs]
            round_ = Round(
                groups, [o.due for o in requests], enough, any(factory.exact for factory in factories)
            )
            try:
                for factory in self._factories:
                    factory.begin_a_round(enough is not None)
                for place, jobs in round_.on(decoding, self.replica, self._watch, self._watch):
                    own = factories[place].part_with(requests[place], jobs)
                    yield place, [job.rollout for job in jobs], own
                costs.add(environment_seconds=round_.waited_seconds)
                costs.add(
                    computed_tokens=decoding.computed_tokens, distinct_tokens=round_.capacity.distinct_tokens
                )
            except (BlockedLoopError, AbandonedError) as error:
                fault = error  # the engine and the mirrors are first left in good order
            self.replica.from_leader(None)
        if fault:
            raise fault

    def _watch(self) -> None:
        if self.must_abandon():
            raise AbandonedError

    def _watch_together(self) -> Watch:
        """A replica's ranks must give up at the same pass, so they ask their leader now and then."""
        passes = count(1)

        def watch() -> None:
            is_time_to_ask = self.replica.group is None or next(passes) % PASSES_BETWEEN_QUESTIONS == 0
            if is_time_to_ask and self.replica.from_leader(self.must_abandon()):
                raise AbandonedError

        return watch

    def _submission(
        self, prompt: Prompt, rollout: Rollout, job: RolloutJob | None, sampling: Sampling, step: int
    ) -> Submission:
        environment = self.factories[prompt.problem.task].task.config.environment
        return Submission(
            gold=prompt.problem.gold,
            response=self.text(rollout),
            prompt=prompt.problem.text,
            opens_thinking=(rollout.episode or prompt).opens_thinking,
            truncated=rollout.truncated,
            row=prompt.problem.row,
            token_ids=rollout.token_ids[rollout.sampled].tolist(),
            step=step,
            max_steps=self.max_steps,
            tokens_to_spare=(environment.max_episode_tokens or sampling.max_new_tokens)
            - rollout.sampled_tokens,
            episode=rollout.episode,
            environment=job and job.environment,
            thread=job.thread if job else None,
            calls=self.factories[prompt.problem.task].calls_in(prompt, rollout),
        )


def _finish(jobs: Iterable[RolloutJob]) -> None:
    for job in jobs:
        job.finish()
