"""How a task's rollouts come about, when they are episodes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from cero.config.environment import AgentCommand
from cero.errors import BlockedLoopError
from cero.records import GroupRequest, Prompt, Rollout, Sampling
from cero.rollout.episodes.agent_session import AgentSession, first_calls
from cero.rollout.episodes.limiter import EpisodeJob, EpisodeLimiter, Limits, Seeds
from cero.rollout.episodes.session import Session
from cero.rollout.episodes.tokens import BLANK
from cero.rollout.job import Kind, RolloutJob
from cero.rollout.responses import JobFactory
from cero.rollout.seeds import derive_seed
from cero.task import Task
from cero.user_code.event_loop import in_background
from cero.user_code.threads import OwnThread

MOST_PROGRAMS = 32  # of an agent, by default. Each is a process with memory of its own


class EpisodeFactory(JobFactory):
    has_turns = True

    def __init__(self, task: Task, context: int, max_concurrent: int) -> None:
        """The engine takes `context` tokens in one sequence, and decodes `max_concurrent` sequences at once."""
        super().__init__(task)
        assert task.environment
        settings, grader = task.config.environment, task.grader
        self._environment, self._context = task.environment, context
        self.exact, self.open_by_themselves = settings.exact, settings.opens_episodes
        self._most_open = settings.concurrency or 2 * max_concurrent
        if isinstance(settings.agent, AgentCommand) and not settings.concurrency:
            self._most_open = min(MOST_PROGRAMS, self._most_open)
        # A reward that reads several environments together needs them made on one thread.
        self._together = grader.reads_environments_together
        self._batch_thread = OwnThread() if self._together and grader.batch_wide else None
        keeps_a_batch_open = grader.needs_environments and grader.batch_wide
        self._limiter = EpisodeLimiter(
            self._most_open,
            until_closed=bool(settings.concurrency) and task.environment.has_state and not keeps_a_batch_open,
            kept_for_a_reward=grader.needs_environments,
            kind=Kind(fits_the_cache=not settings.concurrency),
        )
        # By their group's seed. Their tools go on during the update.
        self._put_off: dict[int, list[EpisodeJob]] = {}

    @property
    def held(self) -> list[int]:
        """An exact run is not steered by what it holds."""
        return [] if self.exact else list(self._put_off)

    def opened(self, prompts: Sequence[Prompt]) -> Sequence[Prompt]:
        if not self.open_by_themselves:
            return prompts
        rollout = self.task.config.rollout
        limits, found = Limits(self._context, Sampling(rollout.max_new_tokens, rollout.temperature)), []
        for start in range(0, len(prompts), self._most_open):
            found += openings(self.task, prompts[start : start + self._most_open], limits)
        return [
            replace(prompt, token_ids=opening.token_ids.tolist() or prompt.token_ids)
            for prompt, opening in zip(prompts, found, strict=True)
        ]

    def jobs(self, place: int, request: GroupRequest, sampling: Sampling) -> Sequence[RolloutJob]:
        held = self._put_off.pop(request.seed, None) if request.begun else None
        jobs = held or self._new_jobs(request, Limits(self._context, sampling))
        new_tokens = sampling.max_new_tokens
        longest = self._context if self.open_by_themselves else len(request.prompt.token_ids) + new_tokens
        for job, rollout in zip(jobs, request.begun or [BLANK] * request.count, strict=True):
            job.group, job.so_far, job.most_tokens = place, rollout, longest
        return jobs

    def begin_a_round(self, may_put_off: bool) -> None:
        if self._environment.has_lost_its_loop:
            raise BlockedLoopError(
                "an async tool or reward has blocked all others. Define it with a plain `def`."
            )
        self._limiter.begin_a_round()
        if may_put_off:  # what has not been asked for again has moved to another rank
            for job in chain(*self._put_off.values()):
                job.finish()
            self._put_off = {}

    def part_with(self, request: GroupRequest, jobs: Sequence[RolloutJob]) -> Sequence[RolloutJob]:
        episodes = [job for job in jobs if isinstance(job, EpisodeJob)]
        if any(job.unfinished for job in jobs):
            self._put_off[request.seed] = episodes
            for job in episodes:
                job.pause()
        elif self._limiter.kept_for_a_reward:
            for job in episodes:
                job.leave()
            return jobs
        return []

    def _new_jobs(self, request: GroupRequest, limits: Limits) -> list[EpisodeJob]:
        task, prompt = self.task, request.prompt
        seeds = [Seeds(request.seed, request.seed + number) for number in range(request.count)]
        if self._environment.agent:
            return [AgentSession(task, prompt, each, limits, self._limiter) for each in seeds]
        thread = (self._batch_thread or OwnThread()) if self._together else None
        return [Session(task, prompt, each, limits, self._limiter, thread) for each in seeds]


def openings(task: Task, prompts: Sequence[Prompt], limits: Limits) -> list[Rollout]:
    """How an episode of each prompt begins. No model is needed."""

    def seeds(prompt: Prompt) -> Seeds:
        seed = derive_seed("opening", prompt.problem.id)
        return Seeds(seed, seed)

    if task.config.environment.agent:
        return first_calls([AgentSession(task, prompt, seeds(prompt), limits) for prompt in prompts])

    async def opening(session: Session) -> Rollout:
        rollout = await session.proceed(BLANK)
        await session.close()
        return rollout

    futures = [in_background(opening(Session(task, prompt, seeds(prompt), limits))) for prompt in prompts]
    return [future.result() for future in futures]
