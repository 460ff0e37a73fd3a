"""One episode, from the environment's side: it opens the conversation, and replies to each turn."""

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

from cero.chat.calls import ParsedTurn
from cero.credentials.scrubbing import scrubbed
from cero.envs.columns import spelled_as
from cero.envs.env_types import Game, ToolHolder
from cero.envs.randomness import IN_USE, Generators
from cero.envs.stage import Stage
from cero.envs.tools import BadCallError, Result, Tool, answer, shortened
from cero.grading.thinking import after_thinking, ends_in_thinking
from cero.records import Chat, Episode, Problem, Prompt, Rollout
from cero.rollout.episodes.tokens import (
    BLANK,
    begins_with,
    changed,
    episode_of,
    turn_start,
    with_given,
    with_turn,
)
from cero.user_code.caller import SpentError, doubling_pauses, with_retries
from cero.user_code.clocks import Allowance
from cero.user_code.event_loop import in_background
from cero.user_code.python_types import with_types_noted, with_types_restored
from cero.user_code.threads import OwnThread

SEED_RANGE = 2**31  # which every library accepts
NO_TOOL = "unknown"  # answers a call whose name cannot be read
LONGEST_NAME, LONGEST_OUTCOME = 128, 300


class Session:
    def __init__(
        self,
        stage: Stage,
        prompt: Prompt,
        seeds: tuple[int, int],
        limits: tuple[int, int],
        thread: OwnThread | None = None,
    ) -> None:
        """`seeds` are the group's and the episode's own. `limits` are on the opening's tokens, and on all others.

        Sessions that are given one `thread` make and call their objects on it.
        """
        self._stage, self._prompt, self._config = stage, prompt, stage.config
        self._most_opening, self._most_new = limits
        self._seed, self._own_seed = seeds[0] % SEED_RANGE, seeds[1]
        self._ending: AsyncExitStack | None = None
        self._made: Game | ToolHolder | None = None
        self._tools: dict[str, Tool] = {}
        self._generators: Generators | None = None
        self._thread, self._allowance = thread, Allowance(stage.episode_seconds)
        self.closed = Future[None]()
        self._pauses = doubling_pauses(self._config.retries, self._config.retry_seconds)

    @property
    def environment(self) -> Any:
        return self._made and self._made.instance

    @property
    def thread(self) -> OwnThread | None:
        """The one on which the environment was made."""
        return self._callers.of_object.thread if self._made else None

    def room(self, rollout: Rollout) -> int:
        """The tokens that the episode had left when its latest turn began."""
        opening = rollout.given[0][1] if self._config.factory else 0
        return self._most_new + opening - turn_start(rollout)

    async def proceed(self, rollout: Rollout, after: Sequence[Future[None]] = ()) -> Rollout:
        """The episode once it is the model's turn again, or has ended. It first waits for all of `after`."""
        self._stage.environment.own_this_task()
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
            await self._stage.environment.release(ending)
            self._allowance.seconds = left

    def finish(self) -> None:
        """Closes it for good, from any thread."""
        if not (self.closed.running() or self.closed.done()):
            self.closed.set_running_or_notify_cancel()
            in_background(self.close()).add_done_callback(lambda _: self.closed.set_result(None))

    def _failed(self, rollout: Rollout, cause: str, outcomes: list[list[str]]) -> Rollout:
        """The turn that the environment could not answer stays on record."""
        if episode_of(rollout).awaits_reply:
            with suppress(Exception):  # reading the turn may be what failed, and then `cause` says so
                heard, _, _ = self._heard(rollout, rollout.token_ids[turn_start(rollout) :].tolist())
                rollout = _with_outcomes(heard, outcomes)
        return replace(changed(rollout, failure=cause, awaits_reply=False), unfinished=False)

    def _cause(self, error: Exception) -> str:
        return cause_of(error, self._stage.episode_seconds)

    async def _restored(self, rollout: Rollout) -> Rollout:
        """A new environment is played the turns so far. If it answers otherwise this time, the episode starts over."""
        again, retries = await self._opened(), episode_of(rollout).retries
        if not len(rollout.token_ids):
            return changed(again, retries=retries)
        if not self._stage.environment.has_state:
            return rollout
        for end, _ in rollout.given[len(again.given) :]:
            if again.unfinished and begins_with(rollout, again):
                again = await self._reply(self._with_old_turn(again, rollout, end, cut_off=False), [])
        if again.unfinished and again.given == rollout.given and begins_with(rollout, again):
            if rollout.unfinished:
                return rollout
            last = self._with_old_turn(again, rollout, len(rollout.token_ids), episode_of(rollout).cut_off)
            again = await self._reply(last, [])
            if not again.unfinished and episode_of(again).reward == episode_of(rollout).reward:
                return rollout
        await self.close()
        return changed(await self._opened(), retries=retries)

    @staticmethod
    def _with_old_turn(again: Rollout, old: Rollout, end: int, cut_off: bool) -> Rollout:
        span = slice(len(again.token_ids), end)
        return with_turn(again, old.token_ids[span].tolist(), old.logprobs[span].tolist(), True, cut_off)

    async def _opened(self) -> Rollout:
        environment, (columns, own) = self._stage.environment, columns_of(self._prompt.problem)
        self._generators = Generators(self._seed if own is None else zlib.crc32(repr(own).encode()))
        IN_USE.set(self._generators)
        self._ending = AsyncExitStack()
        self._callers = environment.callers(self._ending, self._thread, self._allowance)
        self._made, self._tools = await environment.make(self._callers.of_object, self._ending, columns)
        columns.pop("seed", None)
        if self._made is None:
            return replace(BLANK, episode=Episode(list(map(dict, self._prompt.messages)), []))
        observation = await self._made.reset(self._seed, columns | ({} if own is None else {"seed": own}))
        if not self._generators.were_seeded:  # the group shares its start, and no more
            self._generators = Generators(self._own_seed)
            IN_USE.set(self._generators)
        messages, tokens = self._stage.transcript.opening(
            self._prompt.messages, self._made.separator, observation
        )
        if not 0 < len(tokens) <= self._most_opening:
            mend = "Raise data.max_prompt_tokens" if tokens else "Return some text from reset"
            raise ValueError(f"the episode opens with {len(tokens):,} tokens. {mend}")
        return with_given(replace(BLANK, episode=Episode(messages, [])), tokens)

    async def _reply(self, rollout: Rollout, outcomes: list[list[str]]) -> Rollout:
        """`outcomes` gets each call's as it ends, so that they outlast a failure."""
        turn = rollout.token_ids[turn_start(rollout) :].tolist()
        rollout, reading, move = self._heard(rollout, turn)
        episode = episode_of(rollout)
        is_last, told = episode.cut_off or episode.turns >= self._config.max_turns, list[Chat]()
        answers: list[tuple[str, Result]] = []
        if reading.complaint:
            told = self._results([(NO_TOOL, Result(f"Error: {reading.complaint}"))])
        elif reading.calls and (self._stage.environment.has_state or not is_last):
            answers = await self._answers(reading, episode.turns - 1, outcomes)
            told = self._results(answers)
            rollout = _with_outcomes(rollout, outcomes)
        elif isinstance(self._made, Game) and (self._stage.plays_cut_turns or not episode.cut_off):
            observation = await self._made.step(move)
            told = [] if observation is None else [{"role": "user", "content": observation}]
        tokens = self._stage.transcript.between(turn[-1], told) if told and not is_last else None
        if tokens is not None and len(turn) + len(tokens) < self.room(rollout):
            lists = episode.list_results | self._list_results(answers, len(episode.messages))
            return with_given(changed(rollout, messages=episode.messages + told, list_results=lists), tokens)
        truncated = episode.cut_off or tokens is not None
        ended = changed(
            rollout,
            reward=await self._made.reward() if self._made else None,
            partial_reward=truncated and isinstance(self._made, Game) and not self._stage.plays_cut_turns,
        )
        return replace(ended, unfinished=False, truncated=truncated)

    def _heard(self, rollout: Rollout, turn: list[int]) -> tuple[Rollout, ParsedTurn, str]:
        """The episode with the turn on record, the calls in that turn, and its words as a move in a game."""
        episode, transcript = episode_of(rollout), self._stage.transcript
        prefill = [
            m["content"] for m in episode.opening[-1:] if m["role"] == "assistant" and not episode.turns
        ]
        after = episode.messages[-1]["role"] if episode.messages else "user"
        lead, text = "".join([transcript.lead_after(after), *prefill]), self._stage.source.decode(turn)
        # A turn that was cut off is not read at all: half a call is no mistake in calling.
        reader = None if episode.cut_off else self._stage.reader
        reading = reader.read(lead, transcript.spelled(turn)) if reader else ParsedTurn()
        calls, thinks = len(reading.calls) + bool(reading.complaint), ends_in_thinking(lead)
        rollout = changed(
            rollout,
            messages=[*episode.messages, self._as_message(text, reading)],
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
            IN_USE.set(Generators(zlib.crc32(f"{self._own_seed} {turn}".encode())))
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

    def _results(self, answers: Sequence[tuple[str, Result]]) -> list[Chat]:
        most = self._config.max_output_characters
        return self._stage.results([(name, shortened(result.text, most)) for name, result in answers])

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

    def _as_message(self, text: str, reading: ParsedTurn) -> Chat:
        if not reading.calls:
            return {"role": "assistant", "content": text}
        calls = [{"type": "function", "function": call._asdict()} for call in reading.calls]
        thinking = {"reasoning_content": reading.thinking} if reading.thinking else {}
        words = text if self._config.calls == "plain" else reading.words
        return {"role": "assistant", "content": words, **thinking, "tool_calls": calls}


def cause_of(error: Exception, episode_seconds: float) -> str:
    if isinstance(error, SpentError):
        return f"the episode's calls took over {episode_seconds:g} seconds in all (environment.max_episode_seconds)"
    return scrubbed(f"{type(error).__name__}: {error}")


def columns_of(problem: Problem) -> tuple[dict[str, Any], Any]:
    """A copy of its row, and the seed that the row states, if any."""
    row = problem.row.columns if problem.row else {"prompt": problem.text, "answer": problem.gold}
    columns = with_types_restored(copy.deepcopy(row))
    return columns, _stated_seed(columns.get(spelled_as("seed", columns) or "seed"))


def _with_outcomes(rollout: Rollout, outcomes: list[list[str]]) -> Rollout:
    episode, errors = episode_of(rollout), sum(bool(error) for _, error in outcomes)
    return changed(
        rollout, tool_outcomes=episode.tool_outcomes + outcomes, tool_errors=episode.tool_errors + errors
    )


def _stated_seed(cell: Any) -> Any:
    """A CSV's cells are text, and a table with gaps turns whole numbers into floats."""
    whole = re.fullmatch(r"\s*(\d+)(?:\.0*)?\s*", str(cell))
    return int(whole[1]) if whole else None if str(cell).strip() in ("", "nan") else cell
