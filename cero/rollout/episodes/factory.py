"""How a task's rollouts come about: as single responses, as sessions of turns, or through an agent."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice

from cero.config import Config
from cero.config.environment import AgentCommand
from cero.envs.stage import Stage
from cero.errors import BlockedLoopError
from cero.records import Prompt, Rollout
from cero.reward import Grader
from cero.rollout.episodes.agent_play import AgentPlay, first_calls
from cero.rollout.episodes.agent_session import AgentSession
from cero.rollout.episodes.limiter import EpisodeJob, EpisodeLimiter
from cero.rollout.episodes.session import Session
from cero.rollout.episodes.session_play import SessionPlay
from cero.rollout.episodes.tokens import BLANK
from cero.rollout.job import Kind, RolloutJob
from cero.rollout.orders import Order
from cero.rollout.scheduler import responses
from cero.rollout.seeds import derive_seed
from cero.user_code.event_loop import in_background
from cero.user_code.threads import OwnThread

MOST_PROGRAMS = 32  # of an agent, by default. Each is a process with memory of its own


class JobFactory:
    """Gives each prompt one response."""

    has_turns = exact = open_by_themselves = False

    def __init__(self) -> None:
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

    def plays(self, place: int, order: Order, new_tokens: int) -> Sequence[RolloutJob]:
        return responses(place, order.request, self._kind, len(order.prompt.token_ids) + new_tokens)

    def begin_a_round(self, may_put_off: bool) -> None:
        """All of the round's `plays` have been asked for."""

    def part_with(self, order: Order, plays: Sequence[RolloutJob]) -> Sequence[RolloutJob]:
        """The group is whole, or is put off. Gives the plays that stay open for a reward, and must be finished."""
        return []


class EpisodeFactory(JobFactory):
    has_turns = True

    def __init__(self, config: Config, stage: Stage, context: int, grader: Grader) -> None:
        settings, keep, batch_wide = config.environment, grader.needs_environments, grader.batch_wide
        self._config, self._stage, self._context = config, stage, context
        self.exact, self.open_by_themselves = settings.exact, settings.opens_episodes
        most = MOST_PROGRAMS if isinstance(settings.agent, AgentCommand) else sys.maxsize
        self._most_open = settings.concurrency or min(most, 2 * config.rollout.max_concurrent)
        # A reward that reads several environments together needs them made on one thread.
        self._together = grader.reads_environments_together
        self._batch_thread = OwnThread() if self._together and batch_wide else None
        is_strict = bool(settings.concurrency) and stage.environment.has_state and not (keep and batch_wide)
        self._seats = EpisodeLimiter(
            self._most_open, is_strict, keep, Kind(fits_the_cache=not settings.concurrency)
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
        limits = self._limits(self._config.rollout.max_new_tokens)
        remaining, found = iter(prompts), list[Rollout]()
        while some := list(islice(remaining, self._most_open)):
            found += openings(self._stage, some, limits)
        return [
            replace(p, token_ids=r.token_ids.tolist() or p.token_ids)
            for p, r in zip(prompts, found, strict=True)
        ]

    def plays(self, place: int, order: Order, new_tokens: int) -> Sequence[RolloutJob]:
        held = self._put_off.pop(order.seed, None) if order.begun else None
        plays = held or self._new_plays(order, new_tokens)
        longest = self._context if self.open_by_themselves else len(order.prompt.token_ids) + new_tokens
        for play, rollout in zip(plays, order.begun or [BLANK] * order.count, strict=True):
            play.group, play.so_far, play.most_tokens = place, rollout, longest
        return plays

    def begin_a_round(self, may_put_off: bool) -> None:
        if self._stage.environment.has_lost_its_loop:
            raise BlockedLoopError(
                "an async tool or reward has blocked all others. Define it with a plain `def`."
            )
        self._seats.begin_a_round()
        if may_put_off:  # what has not been asked for again has moved to another rank
            for play in chain(*self._put_off.values()):
                play.finish()
            self._put_off = {}

    def part_with(self, order: Order, plays: Sequence[RolloutJob]) -> Sequence[RolloutJob]:
        seated = [play for play in plays if isinstance(play, EpisodeJob)]
        if any(play.unfinished for play in plays):
            self._put_off[order.seed] = seated
            for play in seated:
                play.pause()
        elif self._seats.kept_for_a_reward:
            for play in seated:
                play.leave()
            return plays
        return []

    def _limits(self, new_tokens: int) -> tuple[int, int]:
        return self._context - new_tokens, new_tokens

    def _new_plays(self, order: Order, new_tokens: int) -> list[EpisodeJob]:
        seeds = range(order.seed, order.seed + order.count)
        if self._stage.config.agent:
            limits = self._context, new_tokens
            return [
                AgentPlay(self._seats, AgentSession(self._stage, order.prompt, (order.seed, seed), limits))
                for seed in seeds
            ]
        thread = (self._batch_thread or OwnThread()) if self._together else None
        return [
            SessionPlay(
                self._seats,
                Session(self._stage, order.prompt, (order.seed, seed), self._limits(new_tokens), thread),
                self.prompt_ids(order.prompt),
                seed,
                self._config.environment.max_turn_tokens,
            )
            for seed in seeds
        ]


def player_for(config: Config, stage: Stage | None, context: int, grader: Grader) -> JobFactory:
    """`context` is the most tokens that the engine takes in one sequence."""
    return EpisodeFactory(config, stage, context, grader) if stage else JobFactory()


def openings(stage: Stage, prompts: Sequence[Prompt], limits: tuple[int, int]) -> list[Rollout]:
    """`limits` are on an opening's tokens, and on those that follow it."""

    def seeds(prompt: Prompt) -> tuple[int, int]:
        return (seed := derive_seed("opening", prompt.problem.id)), seed

    if stage.config.agent:
        return first_calls([AgentSession(stage, p, seeds(p), (sum(limits), limits[1])) for p in prompts])

    async def opening(prompt: Prompt) -> Rollout:
        rollout = await (session := Session(stage, prompt, seeds(prompt), limits)).proceed(BLANK)
        await session.close()
        return rollout

    return [future.result() for future in [in_background(opening(prompt)) for prompt in prompts]]
