"""One episode of an agent: running it, with a key of its own for each attempt, and hearing its calls."""

import asyncio
import copy
import math
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AsyncExitStack
from dataclasses import replace
from threading import Lock
from typing import Any, NamedTuple

from cero.chat.message import as_dicts, question_of
from cero.envs.agent import Outcome
from cero.envs.blame import spares_the_model
from cero.envs.endpoint.exchange import ModelCall
from cero.envs.printed import ForgedRewardError
from cero.envs.randomness import IN_USE, Generators
from cero.errors import UserError
from cero.images.forms import as_parts
from cero.records import Episode, Prompt, Rollout, StopReason
from cero.rollout.episodes.attempt import Asked, Attempt
from cero.rollout.episodes.limiter import EpisodeJob, EpisodeLimiter, Limits, Seeds
from cero.rollout.episodes.session import SEED_RANGE, cause_of, columns_of
from cero.rollout.episodes.tokens import BLANK, changed, failed, with_given
from cero.rollout.episodes.trajectory import Exchange
from cero.rollout.rows import Row
from cero.rollout.seeds import derive_seed
from cero.task import Task
from cero.user_code.caller import OverdueError, doubling_pauses, with_retries
from cero.user_code.clocks import Allowance
from cero.user_code.event_loop import in_background

MOST_REFUSALS = 256  # in a row. An agent may shorten its context a message at a time
NO_CACHE = "switch off any cache of replies. DSPy has one by default: write dspy.LM(..., cache=False)"
NO_REPLY = f"the agent got no reply from the model. Have it call `base_url` with `api_key`, and {NO_CACHE}"
NO_NUMBER = "the agent gave no number, and nothing else can score it. Have it give one, or set a reward"


class Ending(NamedTuple):
    """What the agent gave back, or else why it gave nothing, in the sense of an Episode's fields."""

    result: Any = None
    failure: str = ""
    crash: str = ""


class AgentSession(EpisodeJob):
    """Each call is a row, and several may be decoded at once.

    A program cannot be saved, so until it ends its rollout is blank, and a resume starts it over.
    """

    def __init__(
        self, task: Task, prompt: Prompt, seeds: Seeds, limits: Limits, limiter: EpisodeLimiter | None = None
    ) -> None:
        super().__init__(limiter)
        assert task.environment
        self._task, self._environment, self._config = task, task.environment, task.config.environment
        self._prompt, self._seeds, self._limits = prompt, seeds, limits
        self._allowance = Allowance(task.episode_seconds)
        self._attempts: list[Attempt] = []
        self._run: Future[Ending] | None = None
        self._asked, self._lock = list[Asked](), Lock()
        self._key, self._was_ended = "", False
        self._model_is_there = Future[None]()
        self._has_called_or_ended = Future[None]()
        self._being_sampled: dict[int, tuple[Attempt, Exchange]] = {}  # by the id of its row
        self._interrupted: list[tuple[Attempt, Exchange]] = []
        self.closed.set_running_or_notify_cancel()

    @property
    def attempt(self) -> Attempt | None:
        return self._attempts[-1] if self._attempts else None

    def open(self) -> None:
        super().open()
        if self._run is None:
            self._run = in_background(self._run_to_the_end(self.closing))
            self._run.add_done_callback(lambda _: self._ring())
        elif self.attempt:  # it was put off, and the weights may have changed since
            for exchange in self.attempt.trajectory.exchanges:
                exchange.stale_tokens = len(exchange.token_ids)
        if not self._model_is_there.done():
            self._model_is_there.set_result(None)

    def pause(self) -> None:
        """No attempt begins meanwhile. A client's time-out could use them all up during an update."""
        if self._model_is_there.done():
            self._model_is_there = Future()

    def news(self) -> Future[None] | None:
        return None if self._interrupted else self._has_called_or_ended

    def take(self) -> list[Row]:
        wanted, self._interrupted = self._interrupted or self._new_exchanges(), []
        return [self._row(attempt, exchange) for attempt, exchange in wanted]

    def call_of(self, row: Row) -> ModelCall:
        return self._being_sampled[id(row)][1].call

    def drawn(self, row: Row) -> None:
        attempt, exchange = self._noted(row)
        attempt.answered(exchange, row.stop_reason)

    def put_off(self, rows: Sequence[Row]) -> None:
        self._interrupted = list(map(self._noted, rows))

    def finish(self) -> None:
        """Ends it for good. `closed` says when its processes are gone."""
        if self._run and self._run.cancel() and self._environment.endpoint:
            # From here, since a client that blocks would hold up the cancelling.
            self._environment.endpoint.dismiss(self._key)

    def _new_exchanges(self) -> list[tuple[Attempt, Exchange]]:
        """There are none once the episode is over, and it then has its rollout."""
        with self._lock:
            asked, self._asked = self._asked, []
            self._has_called_or_ended = Future()
        if self._run and self._run.done():
            self.so_far = self._whole_rollout(self._run.result())
            return []
        return [
            (attempt, exchange) for attempt, call, asker in asked for exchange in attempt.heard(call, asker)
        ]

    def _row(self, attempt: Attempt, exchange: Exchange) -> Row:
        row = Row(
            self.group,
            exchange.context + exchange.token_ids,
            derive_seed(exchange.name, len(exchange.token_ids)),
            list(exchange.token_ids),
            list(exchange.logprobs),
            limit=attempt.tokens_left(exchange),
            stop=exchange.call.stop,
            grammar=exchange.grammar,
        )
        self._being_sampled[id(row)] = attempt, exchange
        return row

    def _noted(self, row: Row) -> tuple[Attempt, Exchange]:
        attempt, exchange = self._being_sampled.pop(id(row))
        exchange.token_ids, exchange.logprobs = row.token_ids, row.logprobs
        return attempt, exchange

    def _whole_rollout(self, ending: Ending) -> Rollout:
        assert self._environment.agent
        result, failure, crash = ending
        attempt = self._attempts[-1]
        outcome: Outcome = None
        unreadable = False
        if not (failure or attempt.trajectory.last):
            failure = NO_REPLY
        elif not (failure or crash):
            try:
                outcome = self._environment.agent.outcome(result, attempt.trajectory.replies)
            except UserError as error:
                failure, unreadable = str(error), True
            except ForgedRewardError as error:
                crash = str(error)
        rollout = changed(attempt.rollout(outcome), unreadable=unreadable, retries=len(self._attempts) - 1)
        if failure:
            return failed(rollout, attempt.with_its_refusal(failure))
        if not (crash or isinstance(outcome, float) or self._task.grades_words(self._prompt.problem)):
            crash = NO_NUMBER
        if not crash:
            return rollout
        crashed = changed(rollout, last_words="", crash=attempt.with_its_refusal(crash))
        return replace(crashed, stop_reason=StopReason.TRUNCATED if attempt.at_a_limit else StopReason.ENDED)

    def _pass_on(self, asked: Asked) -> None:
        attempt, call, asker = asked
        if attempt.is_futile(call) or attempt.refusals_in_a_row >= MOST_REFUSALS:
            # Its time is up, which ends it. It gets no answer, or its outcome would rest on which comes first.
            self._allowance.seconds, self._was_ended = -math.inf, True
            self._allowance.awaited.clear()
            return
        self._allowance.stand_still_for(asker)
        with self._lock:
            self._asked.append(asked)
        self._ring()

    def _ring(self) -> None:
        with self._lock:
            if not self._has_called_or_ended.done():
                self._has_called_or_ended.set_result(None)

    async def _run_to_the_end(self, after: Sequence[Future[None]]) -> Ending:
        self._environment.own_this_task()
        pauses = doubling_pauses(self._config.retries, self._config.retry_seconds)
        try:
            for other in after:
                await asyncio.shield(asyncio.wrap_future(other))
            return await with_retries(self._attempted, pauses)
        except Exception as error:  # noqa: BLE001 - it is recorded and reported
            return Ending(failure=self._cause(error))
        finally:
            self.closed.set_result(None)

    def _cause(self, error: Exception) -> str:
        if self._was_ended:
            return "the agent was ended, since it kept calling after it was refused"
        if isinstance(error, OverdueError):
            seconds = self._config.timeout_seconds
            return f"the agent did not call the model for {seconds:g} seconds (environment.timeout_seconds)"
        return cause_of(error, self._task.episode_seconds)

    async def _attempted(self) -> Ending:
        """Raises what calls for another attempt. Each gets the same seeds, so that no retry is a second chance."""
        environment = self._environment
        assert environment.agent and environment.endpoint
        await asyncio.shield(asyncio.wrap_future(self._model_is_there))
        attempt = Attempt(self._task.renderer, self._config, self._seeds.own, self._limits, self._pass_on)
        self._attempts.append(attempt)
        columns, seed = columns_of(self._prompt.problem)
        IN_USE.set(Generators(self._seeds.own))
        self._key = environment.endpoint.admit(attempt)
        given: dict[str, Any] = {
            "base_url": environment.endpoint.base_url,
            "api_key": self._key,
            "model": environment.endpoint.model,
            "seed": self._seeds.group % SEED_RANGE if seed is None else seed,
            "prompt": question_of(self._prompt.messages),
            "messages": [
                chat | {"content": as_parts(chat["content"])}
                for chat in copy.deepcopy(as_dicts(self._prompt.messages))
            ],
        }
        caller = environment.callers(ending := AsyncExitStack(), allowance=self._allowance).of_object
        try:
            return Ending(await environment.agent.run(caller, given, columns))
        except Exception as error:
            # To leave out a crash would spare the model's worst replies, and at a limit its longest ones.
            server_failed = attempt.refusal is not None and attempt.refusal.status >= 500
            is_the_models = attempt.trajectory.last and not (server_failed or spares_the_model(error))
            if is_the_models or attempt.at_a_limit:
                return Ending(crash=self._cause(error))
            raise
        finally:
            attempt.is_over = True
            environment.endpoint.dismiss(self._key)
            self._allowance.awaited.clear()
            await environment.release(ending)


def first_calls(sessions: Sequence[AgentSession]) -> list[Rollout]:
    """The context of each agent's first call, at which it is ended. No model is needed."""
    found: dict[AgentSession, Rollout] = {}
    for session in sessions:
        session.open()
    while waiting := {news: each for each in sessions if each not in found and (news := each.news())}:
        for done in wait(waiting, return_when=FIRST_COMPLETED).done:
            session = waiting[done]
            rows = session.take()
            if rows:
                session.finish()
                found[session] = with_given(replace(BLANK, episode=Episode([], [])), rows[0].context)
            elif not session.unfinished:
                found[session] = session.rollout
    wait_until_closed(sessions)
    return [found[session] for session in sessions]


def why_it_made_no_call(rollout: Rollout) -> str:
    """An agent that fails before it calls may have failed on a reply from its cache."""
    failure = rollout.failure.rstrip(".")
    return (
        f"{failure}."
        if NO_CACHE in failure or "refused" in failure
        else f"{failure}. If it failed on an earlier reply, {NO_CACHE}."
    )


def wait_until_closed(sessions: Sequence[AgentSession]) -> None:
    async def closed() -> None:
        for session in sessions:
            await asyncio.wrap_future(session.closed)

    in_background(closed()).result()
