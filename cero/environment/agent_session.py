"""One episode of an agent: running it, with a key of its own for each attempt, and hearing its calls."""

import asyncio
import copy
import logging
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack
from dataclasses import replace
from threading import Lock
from typing import Any

from cero.environment.agent import Outcome
from cero.environment.attempt import Asked, Attempt
from cero.environment.ledger import Exchange
from cero.environment.randomness import IN_USE, Generators
from cero.environment.session import SEED_RANGE, cause_of, columns_of
from cero.environment.stage import Stage
from cero.environment.tokens import changed
from cero.records import Prompt, Rollout
from cero.runtime.caller import OverdueError, SpentError, doubling_pauses, with_retries
from cero.runtime.clocks import Allowance
from cero.runtime.event_loop import in_background


class AgentSession:
    def __init__(self, stage: Stage, prompt: Prompt, seeds: tuple[int, int], limits: tuple[int, int]) -> None:
        """`seeds` are the group's and the episode's own. `limits` are as an Attempt's."""
        self._stage, self._prompt, self._seeds, self._limits = stage, prompt, seeds, limits
        self._allowance = Allowance(stage.episode_seconds)
        self._attempts: list[Attempt] = []
        self._run: Future[tuple[Outcome, str]] | None = None  # with the cause of its failure
        self._asked, self._lock = list[Asked](), Lock()
        self._key = ""
        self._gave_up = False  # it raised at one of the model's limits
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
        self._run = in_background(self._played(after))
        self._run.add_done_callback(lambda _: self._ring())

    def take(self) -> list[tuple[Attempt, Exchange]] | None:
        """What is to be sampled. None once the episode is over."""
        with self._lock:
            asked, self._asked, self.news = self._asked, [], Future()
        if self._run and self._run.done():
            return None
        heard = [(attempt, attempt.heard(call, asker)) for attempt, call, asker in asked]
        return [(attempt, exchange) for attempt, exchange in heard if exchange]

    def rollout(self) -> Rollout:
        assert self._run
        outcome, failure = self._run.result()
        attempt = self._attempts[-1]
        rollout = attempt.rollout(outcome)
        if not (failure or rollout.sampled_tokens):
            failure = "the agent got no reply from the model. Have it call `base_url` with `api_key`"
        if failure and attempt.refusal and attempt.refusal.message not in failure:
            failure += f". Its last call was refused: {attempt.refusal.message}"
        if self._gave_up:
            rollout = replace(changed(rollout, last_words="", reward=0.0, cut_off=True), truncated=True)
        return changed(rollout, failure=failure, retries=len(self._attempts) - 1)

    def finish(self) -> None:
        """Ends it for good. `closed` says when its processes are gone."""
        if self._run and self._run.cancel() and (endpoint := self._stage.environment.endpoint):
            endpoint.dismiss(self._key)  # from here, since a client that blocks would hold up the cancelling

    def _pass_on(self, asked: Asked) -> None:
        self._allowance.stand_still_for(asked[2])
        with self._lock:
            self._asked.append(asked)
        self._ring()

    def _ring(self) -> None:
        with self._lock:
            if not self.news.done():
                self.news.set_result(None)

    async def _played(self, after: Sequence[Future[None]]) -> tuple[Outcome, str]:
        config = self._stage.config
        self._stage.environment.own_this_task()
        try:
            for other in after:
                await asyncio.shield(asyncio.wrap_future(other))
            return await with_retries(
                self._attempted, doubling_pauses(config.retries, config.retry_seconds)
            ), ""
        except OverdueError:
            seconds = config.timeout_seconds
            return (
                None,
                f"the agent did not call the model for {seconds:g} seconds (environment.timeout_seconds)",
            )
        except Exception as error:  # noqa: BLE001 - it is recorded and reported
            return None, cause_of(error, self._stage.episode_seconds)
        finally:
            self.closed.set_result(None)

    async def _attempted(self) -> Outcome:
        """Each gets the same seeds. Or a crash that the model causes would be drawn again until it did not."""
        stage, environment, (shared_seed, own_seed) = self._stage, self._stage.environment, self._seeds
        assert stage.dialect and environment.agent and environment.endpoint
        self._attempts.append(
            attempt := Attempt(stage.dialect, stage.config, own_seed, self._limits, self._pass_on)
        )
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
            return await environment.agent.run(caller, given, columns)
        except (OverdueError, SpentError):
            raise
        except Exception as error:
            # To leave it out would spare the longest episodes their low reward.
            if not (attempt.at_a_limit and attempt.ledger.last):
                raise
            self._gave_up = True
            self._tell_once(error)
            return None
        finally:
            attempt.is_over = True
            environment.endpoint.dismiss(self._key)
            self._allowance.awaited.clear()
            await environment.release(ending)

    def _tell_once(self, error: Exception) -> None:
        if self._stage.is_new(type(error)):
            logging.getLogger("cero").warning(
                "The agent raised after the model had reached a limit on tokens or calls, so such episodes count "
                f"as cut off: {cause_of(error, self._stage.episode_seconds):.500}"
            )
