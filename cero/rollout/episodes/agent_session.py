"""One episode of an agent: running it, with a key of its own for each attempt, and hearing its calls."""

import asyncio
import copy
import math
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack
from dataclasses import replace
from threading import Lock
from typing import Any, NamedTuple

from cero.envs.agent import Outcome
from cero.envs.blame import spares_the_model
from cero.envs.printed import ForgedRewardError
from cero.envs.randomness import IN_USE, Generators
from cero.envs.stage import Stage
from cero.errors import UserError
from cero.records import Prompt, Rollout
from cero.rollout.episodes.attempt import Asked, Attempt
from cero.rollout.episodes.session import SEED_RANGE, cause_of, columns_of
from cero.rollout.episodes.tokens import changed
from cero.rollout.episodes.trajectory import Exchange
from cero.user_code.caller import OverdueError, doubling_pauses, with_retries
from cero.user_code.clocks import Allowance
from cero.user_code.event_loop import in_background

MOST_REFUSALS = 256  # in a row. An agent may shorten its context a message at a time
NO_REPLY = (
    "the agent got no reply from the model. Have it call `base_url` with `api_key`, and switch off any cache of "
    "replies"
)
NO_NUMBER = "the agent gave no number, and nothing else can score it. Have it give one, or set a reward"


class Ending(NamedTuple):
    """What the agent gave back, or else why it gave nothing, in the sense of an Episode's fields."""

    result: Any = None
    failure: str = ""
    crash: str = ""


class AgentSession:
    def __init__(self, stage: Stage, prompt: Prompt, seeds: tuple[int, int], limits: tuple[int, int]) -> None:
        """`seeds` are the group's and the episode's own. `limits` are as an Attempt's."""
        self._stage, self._prompt, self._seeds, self._limits = stage, prompt, seeds, limits
        self._allowance = Allowance(stage.episode_seconds)
        self._attempts: list[Attempt] = []
        self._run: Future[Ending] | None = None
        self._asked, self._lock = list[Asked](), Lock()
        self._key = ""
        self._model_is_there = Future[None]()
        self.news = Future[None]()  # done when it has called or ended
        self.closed = Future[None]()
        self.closed.set_running_or_notify_cancel()

    @property
    def is_started(self) -> bool:
        return self._run is not None

    @property
    def attempt(self) -> Attempt | None:
        return self._attempts[-1] if self._attempts else None

    def start(self, after: Sequence[Future[None]] = ()) -> None:
        self.resume()
        self._run = in_background(self._played(after))
        self._run.add_done_callback(lambda _: self._ring())

    def pause(self) -> None:
        """No attempt begins meanwhile. A client's time-out could use them all up during an update."""
        if self._model_is_there.done():
            self._model_is_there = Future()

    def resume(self) -> None:
        if not self._model_is_there.done():
            self._model_is_there.set_result(None)

    def take(self) -> list[tuple[Attempt, Exchange]] | None:
        """What is to be sampled. None once the episode is over."""
        with self._lock:
            asked, self._asked, self.news = self._asked, [], Future()
        if self._run and self._run.done():
            return None
        return [
            (attempt, exchange) for attempt, call, asker in asked for exchange in attempt.heard(call, asker)
        ]

    def rollout(self) -> Rollout:
        assert self._run and self._stage.environment.agent
        result, failure, crash = self._run.result()
        attempt = self._attempts[-1]
        outcome: Outcome = None
        unreadable = False
        if not (failure or attempt.ledger.last):
            failure = NO_REPLY
        elif not (failure or crash):
            try:
                outcome = self._stage.environment.agent.outcome(result, attempt.ledger.replies)
            except UserError as error:
                failure, unreadable = str(error), True
            except ForgedRewardError as error:
                crash = str(error)
        rollout = attempt.rollout(outcome)
        if not (
            failure or crash or isinstance(outcome, float) or self._stage.grades_words(self._prompt.problem)
        ):
            crash = NO_NUMBER
        if crash:
            rollout = changed(rollout, last_words="", cut_off=attempt.at_a_limit)
            rollout = replace(rollout, truncated=attempt.at_a_limit)
        return changed(
            rollout,
            failure=failure and attempt.with_its_refusal(failure),
            crash=crash and attempt.with_its_refusal(crash),
            unreadable=unreadable,
            retries=len(self._attempts) - 1,
        )

    def finish(self) -> None:
        """Ends it for good. `closed` says when its processes are gone."""
        if self._run and self._run.cancel() and (endpoint := self._stage.environment.endpoint):
            endpoint.dismiss(self._key)  # from here, since a client that blocks would hold up the cancelling

    def _pass_on(self, asked: Asked) -> None:
        attempt, _, asker = asked
        if attempt.refusals_in_a_row < MOST_REFUSALS:
            self._allowance.stand_still_for(asker)
        else:  # it would go on for ever
            self._allowance.seconds = -math.inf
        with self._lock:
            self._asked.append(asked)
        self._ring()

    def _ring(self) -> None:
        with self._lock:
            if not self.news.done():
                self.news.set_result(None)

    async def _played(self, after: Sequence[Future[None]]) -> Ending:
        config = self._stage.config
        self._stage.environment.own_this_task()
        pauses = doubling_pauses(config.retries, config.retry_seconds)
        try:
            for other in after:
                await asyncio.shield(asyncio.wrap_future(other))
            return await with_retries(self._attempted, pauses)
        except Exception as error:  # noqa: BLE001 - it is recorded and reported
            return Ending(failure=self._cause(error))
        finally:
            self.closed.set_result(None)

    def _cause(self, error: Exception) -> str:
        if self.attempt and self.attempt.refusals_in_a_row >= MOST_REFUSALS:
            return f"the agent kept calling after {MOST_REFUSALS} refusals"
        if isinstance(error, OverdueError):
            seconds = self._stage.config.timeout_seconds
            return f"the agent did not call the model for {seconds:g} seconds (environment.timeout_seconds)"
        return cause_of(error, self._stage.episode_seconds)

    async def _attempted(self) -> Ending:
        """Raises what calls for another attempt. Each gets the same seeds, so that no retry is a second chance."""
        stage, environment, (shared_seed, own_seed) = self._stage, self._stage.environment, self._seeds
        assert stage.dialect and environment.agent and environment.endpoint
        await asyncio.shield(asyncio.wrap_future(self._model_is_there))
        attempt = Attempt(stage.dialect, stage.config, own_seed, self._limits, self._pass_on)
        self._attempts.append(attempt)
        columns, seed = columns_of(self._prompt.problem)
        IN_USE.set(Generators(own_seed))
        messages = copy.deepcopy(list(self._prompt.messages))
        self._key = environment.endpoint.admit(attempt)
        given: dict[str, Any] = {
            "base_url": environment.endpoint.base_url,
            "api_key": self._key,
            "model": environment.endpoint.model,
            "seed": shared_seed % SEED_RANGE if seed is None else seed,
            "prompt": next((m["content"] for m in reversed(messages) if m["role"] == "user"), ""),
            "messages": messages,
        }
        caller = environment.callers(ending := AsyncExitStack(), allowance=self._allowance).of_object
        try:
            return Ending(await environment.agent.run(caller, given, columns))
        except Exception as error:
            # To leave out a crash would spare the model's worst replies, and at a limit its longest ones.
            server_failed = attempt.refusal is not None and attempt.refusal.status >= 500
            is_the_models = attempt.ledger.last and not (server_failed or spares_the_model(error))
            if is_the_models or attempt.at_a_limit:
                return Ending(crash=self._cause(error))
            raise
        finally:
            attempt.is_over = True
            environment.endpoint.dismiss(self._key)
            self._allowance.awaited.clear()
            await environment.release(ending)
