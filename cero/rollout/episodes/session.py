"""An episode with tools or a game. It opens the conversation, and replies to each turn as soon as it can."""

import asyncio
import copy
import math
import re
import zlib
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from itertools import count
from typing import Any

from pydantic_core import to_jsonable_python

from cero.chat.forms import ParsedTurn
from cero.chat.message import Message, as_dicts, prefill_of, question_of, with_question
from cero.credentials.scrubbing import scrubbed
from cero.envs.columns import spelled_as
from cero.envs.env_types import Game, ToolHolder
from cero.envs.randomness import IN_USE, Generators
from cero.envs.tools import BadCallError, Result, Tool, answer, shortened
from cero.grading.thinking import after_thinking, ends_in_thinking
from cero.images.forms import with_paths
from cero.records import Episode, Problem, Prompt, Rollout, StopReason
from cero.rollout.episodes.limiter import EpisodeJob, EpisodeLimiter, Limits, Seeds
from cero.rollout.episodes.tokens import (
    BLANK,
    begins_with,
    changed,
    episode_of,
    failed,
    turn_start,
    with_given,
    with_turn,
)
from cero.rollout.rows import Row
from cero.rollout.seeds import derive_seed
from cero.task import Task
from cero.user_code.caller import SpentError, doubling_pauses, with_retries
from cero.user_code.clocks import Allowance
from cero.user_code.event_loop import in_background
from cero.user_code.python_types import with_types_noted, with_types_restored
from cero.user_code.threads import OwnThread

SEED_RANGE = 2**31  # which every library accepts
NO_TOOL = "unknown"  # answers a call whose name cannot be read
LONGEST_NAME, LONGEST_OUTCOME = 128, 300


class Session(EpisodeJob):
    def __init__(
        self,
        task: Task,
        prompt: Prompt,
        seeds: Seeds,
        limits: Limits,
        limiter: EpisodeLimiter | None = None,
        thread: OwnThread | None = None,
    ) -> None:
        """Sessions that are given one `thread` make and call their objects on it."""
        super().__init__(limiter)
        assert task.environment
        self._task, self._environment, self._renderer = task, task.environment, task.renderer
        self._prompt, self._config, self._seeds, self._limits = prompt, task.config.environment, seeds, limits
        self._ending: AsyncExitStack | None = None
        self._made: Game | ToolHolder | None = None
        self._tools: dict[str, Tool] = {}
        self._generators: Generators | None = None
        self._thread, self._allowance = thread, Allowance(task.episode_seconds)
        self._pauses = doubling_pauses(self._config.retries, self._config.retry_seconds)
        self._next: Future[Rollout] | None = None
        self._is_being_sampled = False

    @property
    def environment(self) -> Any:
        return self._made and self._made.instance

    @property
    def thread(self) -> OwnThread | None:
        return self._callers.of_object.thread if self._made else None

    @property
    def wants_opening(self) -> bool:
        return self.unfinished or (self.limiter.kept_for_a_reward and not self.rollout.failure)

    def news(self) -> Future[Rollout] | None:
        if not (self._is_being_sampled or self._next):
            self._next = in_background(self.proceed(self.rollout, self.closing))
            self.closing = []
        return self._next

    def take(self) -> list[Row]:
        assert self._next
        rollout, self._next = self._next.result(), None
        # It may have aged while its tool ran, or have started over.
        stale = self.rollout.stale_tokens if begins_with(rollout, self.rollout) else 0
        self.so_far = replace(rollout, stale_tokens=stale)
        self._is_being_sampled = rollout.unfinished
        return [self._next_turn()] if rollout.unfinished else []

    def drawn(self, row: Row) -> None:
        self.so_far = with_turn(self.rollout, row.token_ids, row.logprobs, row.stop_reason)
        self._is_being_sampled = False

    def put_off(self, rows: Sequence[Row]) -> None:
        self.drawn(*rows)

    async def proceed(self, rollout: Rollout, after: Sequence[Future[None]] = ()) -> Rollout:
        """The episode once it is the model's turn again, or has ended. It first waits for all of `after`."""
        self._environment.own_this_task()
        for other in after:
            await asyncio.shield(asyncio.wrap_future(other))
        IN_USE.set(self._generators)
        retries, outcomes = episode_of(rollout).retries, list[list[str]]()
        attempts = count(retries)

        async def attempt() -> Rollout:
            nonlocal rollout
            if (made := next(attempts)) > retries:
                rollout = changed(rollout, retries=made)
            try:
                if self._ending is None:
                    rollout = await self._restored(rollout)
                outcomes.clear()
                return await self._reply(rollout, outcomes) if episode_of(rollout).awaits_reply else rollout
            except Exception:
                await self.close()
                raise

        try:
            return await with_retries(attempt, self._pauses[retries:])
        except Exception as error:  # noqa: BLE001 - it is recorded and reported
            return self._failed(rollout, self._cause(error), outcomes)

    async def close(self) -> None:
        ending, self._ending = self._ending, None
        if ending:
            left, self._allowance.seconds = self._allowance.seconds, math.inf  # or a late one would stay open
            await self._environment.release(ending)
            self._allowance.seconds = left

    def finish(self) -> None:
        """Closes it for good, from any thread."""
        if self._next:
            self._next.cancel()
        if not (self.closed.running() or self.closed.done()):
            self.closed.set_running_or_notify_cancel()
            in_background(self.close()).add_done_callback(lambda _: self.closed.set_result(None))

    def _next_turn(self) -> Row:
        rollout, start = self.rollout, turn_start(self.rollout)
        tokens, left = rollout.token_ids.tolist(), self._tokens_left(rollout)
        prompt_ids = [] if self._config.factory else self._prompt.token_ids  # an opening is in the rollout
        return Row(
            self.group,
            prompt_ids + tokens,
            derive_seed(self._seeds.own, len(tokens)),
            tokens[start:],
            rollout.logprobs[start:].tolist(),
            limit=min(left, self._config.max_turn_tokens or left),
        )

    def _tokens_left(self, rollout: Rollout) -> int:
        """When the episode's latest turn began."""
        opening = rollout.given[0][1] if self._config.factory else 0
        return self._limits.new_tokens + opening - turn_start(rollout)

    def _failed(self, rollout: Rollout, cause: str, outcomes: list[list[str]]) -> Rollout:
        """The turn that the environment could not answer stays on record."""
        if episode_of(rollout).awaits_reply:
            with suppress(Exception):  # reading the turn may be what failed, and then `cause` says so
                heard, _, _ = self._heard(rollout, rollout.token_ids[turn_start(rollout) :].tolist())
                rollout = _with_outcomes(heard, outcomes)
        return failed(rollout, cause)

    def _cause(self, error: Exception) -> str:
        return cause_of(error, self._task.episode_seconds)

    async def _restored(self, rollout: Rollout) -> Rollout:
        """A new environment is given the turns so far. If it answers otherwise this time, the episode starts over."""
        again, retries = await self._opened(), episode_of(rollout).retries
        if not len(rollout.token_ids):
            return changed(again, retries=retries)
        if not self._environment.has_state:
            return rollout
        for end, _ in rollout.given[len(again.given) :]:
            if again.unfinished and begins_with(rollout, again):
                again = await self._reply(self._with_old_turn(again, rollout, end, StopReason.ENDED), [])
        if again.unfinished and again.given == rollout.given and begins_with(rollout, again):
            if rollout.unfinished:
                return rollout
            last = self._with_old_turn(again, rollout, len(rollout.token_ids), episode_of(rollout).last_turn)
            again = await self._reply(last, [])
            if not again.unfinished and episode_of(again).reward == episode_of(rollout).reward:
                return rollout
        await self.close()
        return changed(await self._opened(), retries=retries)

    @staticmethod
    def _with_old_turn(again: Rollout, old: Rollout, end: int, reason: StopReason) -> Rollout:
        span = slice(len(again.token_ids), end)
        return with_turn(again, old.token_ids[span].tolist(), old.logprobs[span].tolist(), reason)

    async def _opened(self) -> Rollout:
        environment, seed = self._environment, self._seeds.group % SEED_RANGE
        columns, own = columns_of(self._prompt.problem)
        self._generators = Generators(seed if own is None else zlib.crc32(repr(own).encode()))
        IN_USE.set(self._generators)
        self._ending = AsyncExitStack()
        self._callers = environment.callers(self._ending, self._thread, self._allowance)
        self._made, self._tools = await environment.make(self._callers.of_object, self._ending, columns)
        columns.pop("seed", None)
        if self._made is None:
            return replace(BLANK, episode=Episode(as_dicts(self._prompt.messages), []))
        observation = await self._made.reset(seed, columns | ({} if own is None else {"seed": own}))
        if not self._generators.were_seeded:  # the group shares its start, and no more
            self._generators = Generators(self._seeds.own)
            IN_USE.set(self._generators)
        return self._opening(observation, self._made.separator)

    def _opening(self, observation: str, separator: str) -> Rollout:
        """The observation joins the user's last turn."""
        renderer, messages = self._renderer, self._prompt.messages
        most = self._limits.context - self._limits.new_tokens

        def with_it(text: str) -> tuple[Message, ...]:
            return with_question(messages, separator.join(filter(None, [question_of(messages), text])))

        if renderer.text_exceeds(observation, most):
            raise ValueError(f"the episode opens with over {most:,} tokens. Raise data.max_prompt_tokens")
        tokens = renderer.opening_ids(with_it(renderer.shield.observation(observation)))
        if not 0 < len(tokens) <= most:
            fix = "Raise data.max_prompt_tokens" if tokens else "Return some text from reset"
            raise ValueError(f"the episode opens with {len(tokens):,} tokens. {fix}")
        return with_given(replace(BLANK, episode=Episode(as_dicts(with_it(observation)), [])), tokens)

    async def _reply(self, rollout: Rollout, outcomes: list[list[str]]) -> Rollout:
        """`outcomes` gets each call's as it ends, so that they outlast a failure."""
        turn = rollout.token_ids[turn_start(rollout) :].tolist()
        rollout, reading, move = self._heard(rollout, turn)
        episode = episode_of(rollout)
        turn_was_truncated = episode.last_turn is StopReason.TRUNCATED
        is_last = turn_was_truncated or episode.turns >= self._config.max_turns
        scores_truncated = self._task.config.reward.score_truncated
        told: Sequence[Message] = []
        answers: list[tuple[str, Result]] = []
        if reading.complaint:
            told = self._results([(NO_TOOL, Result(f"Error: {reading.complaint}"))])
        elif reading.calls and (self._environment.has_state or not is_last):
            answers = await self._answers(reading, episode.turns - 1, outcomes)
            told = self._results(answers)
            rollout = _with_outcomes(rollout, outcomes)
        elif isinstance(self._made, Game) and (scores_truncated or not turn_was_truncated):
            observation = await self._made.step(move)
            told = [] if observation is None else [Message("user", observation)]
        goes_on = bool(told) and not is_last
        tokens = self._between(turn, told, self._tokens_left(rollout) - len(turn)) if goes_on else None
        if tokens is not None:
            lists = episode.list_results | self._list_results(answers, len(episode.messages))
            longer = changed(rollout, messages=episode.messages + as_dicts(told), list_results=lists)
            return with_given(longer, tokens)
        truncated = turn_was_truncated or goes_on
        ended = changed(
            rollout,
            reward=await self._made.reward() if self._made else None,
            partial_reward=truncated and isinstance(self._made, Game) and not scores_truncated,
        )
        return replace(ended, stop_reason=StopReason.TRUNCATED if truncated else StopReason.ENDED)

    def _between(self, turn: list[int], told: Sequence[Message], left: int) -> list[int] | None:
        """None if they would leave the model no token."""
        if self._renderer.text_exceeds("".join(message.content for message in told), left):
            return None
        tokens = self._renderer.turns.between(turn[-1], told)
        return tokens if len(tokens) < left else None

    def _heard(self, rollout: Rollout, turn: list[int]) -> tuple[Rollout, ParsedTurn, str]:
        """The episode with the turn on record, the calls in that turn, and its words as a move in a game."""
        episode, renderer = episode_of(rollout), self._renderer
        lead = renderer.lead_after(episode.messages[-1]["role"] if episode.messages else "user")
        if not episode.turns:
            lead += prefill_of(self._prompt.messages)
        text, reading = renderer.source.decode(turn), ParsedTurn()
        # A truncated turn is not read at all: half a call is no mistake in calling.
        if renderer.tools and episode.last_turn is not StopReason.TRUNCATED:
            reading = renderer.parse_calls(lead, renderer.spelled(turn), renderer.tools)
        calls, thinks = len(reading.calls) + bool(reading.complaint), ends_in_thinking(lead)
        rollout = changed(
            rollout,
            messages=[*episode.messages, self._as_message(text, reading).as_dict()],
            turns=episode.turns + 1,
            last_words=reading.words if calls else text,
            opens_thinking=thinks and not calls,
            tool_calls=episode.tool_calls + calls,
            awaits_reply=False,
        )
        if reading.complaint:
            rollout = _with_outcomes(rollout, [self._outcome("", reading.complaint)])
        return rollout, reading, after_thinking(text, thinks).strip()

    async def _answers(
        self, reading: ParsedTurn, turn: int, outcomes: list[list[str]]
    ) -> list[tuple[str, Result]]:
        # Tools alone are not played again, so no draw may rest on an earlier turn's.
        if not self._config.factory:
            IN_USE.set(Generators(zlib.crc32(f"{self._seeds.own} {turn}".encode())))
        answers, most = [], self._config.max_calls_per_turn
        for number, call in enumerate(reading.calls):
            try:
                if number >= most:
                    raise BadCallError(f"this call was not made, since a turn may have only {most}")
                result = await answer(copy.deepcopy(call), self._tools, self._callers)
                outcomes.append(self._outcome(call.name, ""))
            except BadCallError as error:
                result = Result(f"Error: {error}")
                outcomes.append(self._outcome(call.name, str(error) or "Error"))
            except Exception as error:
                outcomes.append(self._outcome(call.name, self._cause(error)))
                raise
            answers.append((call.name[:LONGEST_NAME] or NO_TOOL, result))
        return answers

    def _outcome(self, name: str, error: str) -> list[str]:
        return [name if name in self._tools else "", shortened(scrubbed(error), LONGEST_OUTCOME)]

    def _results(self, answers: Sequence[tuple[str, Result]]) -> Sequence[Message]:
        most = self._config.max_output_characters
        results = [Message("tool", shortened(result.text, most), name=name) for name, result in answers]
        return self._renderer.as_written(results)

    def _list_results(self, answers: Sequence[tuple[str, Result]], first_place: int) -> dict[str, Any]:
        if self._config.calls == "plain":  # the results are then one message of the user's
            return {}
        return {
            str(place): to_jsonable_python(
                with_types_noted({"content": result.items}), bytes_mode="base64", fallback=str
            )
            for place, (_, result) in enumerate(answers, first_place)
            if result.items is not None
        }

    def _as_message(self, text: str, reading: ParsedTurn) -> Message:
        if not reading.calls:
            return Message("assistant", text)
        words = text if self._config.calls == "plain" else reading.words
        return Message("assistant", words, reading.thinking, tuple(reading.calls))


def cause_of(error: Exception, episode_seconds: float) -> str:
    if isinstance(error, SpentError):
        return f"the episode's calls took over {episode_seconds:g} seconds in all (environment.max_episode_seconds)"
    return scrubbed(f"{type(error).__name__}: {error}")


def columns_of(problem: Problem) -> tuple[dict[str, Any], Any]:
    """A copy of its row, and the seed that the row states, if any."""
    row = problem.row.columns if problem.row else {"prompt": problem.text, "answer": problem.gold}
    columns = with_types_restored(with_paths(copy.deepcopy(row)))
    return columns, _stated_seed(columns.get(spelled_as("seed", columns) or "seed"))


def _with_outcomes(rollout: Rollout, outcomes: list[list[str]]) -> Rollout:
    episode, errors = episode_of(rollout), sum(bool(error) for _, error in outcomes)
    return changed(
        rollout, tool_outcomes=episode.tool_outcomes + outcomes, tool_errors=episode.tool_errors + errors
    )


def _stated_seed(cell: Any) -> Any:
    """A CSV's cells are text, and a table with gaps turns whole numbers into floats."""
    whole = re.fullmatch(r"\s*(\d+)(?:\.0*)?\s*", str(cell))
    if whole:
        return int(whole[1])
    return None if str(cell).strip() in ("", "nan") else cell
