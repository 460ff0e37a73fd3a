"""One episode, from the environment's side: it opens the conversation, and replies to each turn."""

import asyncio
import copy
import re
import zlib
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any

from cero.environment.calling import Caller
from cero.environment.calls import Reading
from cero.environment.kinds import Game, ToolHolder
from cero.environment.randomness import IN_USE, Generators
from cero.environment.stage import Stage
from cero.environment.tokens import BLANK, begins_with, changed, episode_of, turn_start, with_given, with_turn
from cero.environment.tools import BadCallError, Tool, answer, shortened
from cero.grading.thinking import after_thinking, ends_in_thinking
from cero.records import Chat, Episode, Prompt, Rollout
from cero.runtime.python_types import with_types_restored

SEED_RANGE = 2**31  # which every library accepts


class Session:
    def __init__(self, stage: Stage, prompt: Prompt, seeds: tuple[int, int], limits: tuple[int, int]) -> None:
        """`seeds` are the group's and the episode's own. `limits` are on the opening's tokens, and on all others."""
        self._stage, self._prompt, self._config = stage, prompt, stage.config
        self._most_opening, self._most_new = limits
        self._seed, self._own_seed = seeds[0] % SEED_RANGE, seeds[1]
        self._ending: AsyncExitStack | None = None
        self._made: Game | ToolHolder | None = None
        self._tools: dict[str, Tool] = {}
        self._generators: Generators | None = None

    @property
    def environment(self) -> Any:
        return self._made and self._made.instance

    def room(self, rollout: Rollout) -> int:
        """The tokens that the episode had left when its latest turn began."""
        opening = rollout.given[0][1] if self._config.factory else 0
        return self._most_new + opening - turn_start(rollout)

    async def proceed(self, rollout: Rollout) -> Rollout:
        """The episode once it is the model's turn again, or has ended."""
        self._stage.environment.own_this_task()
        IN_USE.set(self._generators)
        while True:
            try:
                if self._ending is None:
                    rollout = await self._restored(rollout)
                return await self._reply(rollout) if episode_of(rollout).awaits_reply else rollout
            except Exception as error:  # noqa: BLE001 - it is retried, and then recorded and reported
                await self.close()
                if (retries := episode_of(rollout).retries) >= self._config.retries:
                    failed = changed(rollout, failure=f"{type(error).__name__}: {error}", awaits_reply=False)
                    return replace(failed, unfinished=False)
                await asyncio.sleep(self._config.retry_seconds * 2**retries)
                rollout = changed(rollout, retries=retries + 1)

    async def close(self) -> None:
        ending, self._ending = self._ending, None
        if ending:
            await self._stage.environment.release(ending)

    async def _restored(self, rollout: Rollout) -> Rollout:
        """A new environment is played the turns so far. If it answers otherwise this time, the episode starts over."""
        again, retries = await self._opened(), episode_of(rollout).retries
        if not len(rollout.token_ids):
            return changed(again, retries=retries)
        if not self._stage.environment.has_state:
            return rollout
        for end, _ in rollout.given[len(again.given) :]:
            if again.unfinished and begins_with(rollout, again):
                again = await self._reply(self._with_old_turn(again, rollout, end, cut_off=False))
        if again.unfinished and again.given == rollout.given and begins_with(rollout, again):
            if rollout.unfinished:
                return rollout
            last = self._with_old_turn(again, rollout, len(rollout.token_ids), episode_of(rollout).cut_off)
            again = await self._reply(last)
            if not again.unfinished and episode_of(again).reward == episode_of(rollout).reward:
                return rollout
        await self.close()
        return changed(await self._opened(), retries=retries)

    @staticmethod
    def _with_old_turn(again: Rollout, old: Rollout, end: int, cut_off: bool) -> Rollout:
        span = slice(len(again.token_ids), end)
        return with_turn(again, old.token_ids[span].tolist(), old.logprobs[span].tolist(), True, cut_off)

    async def _opened(self) -> Rollout:
        problem, self._caller = self._prompt.problem, Caller(self._config.timeout_seconds)
        row = problem.row.columns if problem.row else {"prompt": problem.text, "answer": problem.gold}
        columns = with_types_restored(copy.deepcopy(row))
        own = _stated_seed(columns.pop("seed", None))
        self._generators = Generators(self._seed if own is None else zlib.crc32(repr(own).encode()))
        IN_USE.set(self._generators)
        self._ending = AsyncExitStack()
        self._made, self._tools = await self._stage.environment.make(self._caller, self._ending)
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

    async def _reply(self, rollout: Rollout) -> Rollout:
        turn = rollout.token_ids[turn_start(rollout) :].tolist()
        rollout, reading, move = self._heard(rollout, turn)
        episode = episode_of(rollout)
        is_last, told = episode.cut_off or episode.turns >= self._config.max_turns, list[Chat]()
        if reading.complaint:
            told = self._results([(next(iter(self._tools)), f"Error: {reading.complaint}")])
        elif reading.calls and (self._stage.environment.has_state or not is_last):
            answers, errors = await self._answers(reading, episode.turns - 1)
            told, rollout = self._results(answers), changed(rollout, tool_errors=episode.tool_errors + errors)
        elif isinstance(self._made, Game) and (self._stage.plays_cut_turns or not episode.cut_off):
            observation = await self._made.step(move)
            told = [] if observation is None else [{"role": "user", "content": observation}]
        tokens = self._stage.transcript.between(turn[-1], told) if told and not is_last else None
        if tokens is not None and len(turn) + len(tokens) < self.room(rollout):
            return with_given(changed(rollout, messages=episode.messages + told), tokens)
        ended = changed(rollout, reward=await self._made.reward() if self._made else None)
        return replace(ended, unfinished=False, truncated=episode.cut_off or tokens is not None)

    def _heard(self, rollout: Rollout, turn: list[int]) -> tuple[Rollout, Reading, str]:
        """The episode with the turn on record, the calls in that turn, and its words as a move in a game."""
        episode, transcript = episode_of(rollout), self._stage.transcript
        prefill = [
            m["content"] for m in episode.opening[-1:] if m["role"] == "assistant" and not episode.turns
        ]
        lead, text = "".join([transcript.lead, *prefill]), self._stage.source.decode(turn)
        # A turn that was cut off is not read at all: half a call is no mistake in calling.
        reader = None if episode.cut_off else self._stage.reader
        reading = reader.read(lead, transcript.spelled(turn)) if reader else Reading()
        calls, thinks = len(reading.calls) + bool(reading.complaint), ends_in_thinking(lead)
        rollout = changed(
            rollout,
            messages=[*episode.messages, self._as_message(text, reading)],
            turns=episode.turns + 1,
            last_words=reading.words if calls else text,
            opens_thinking=thinks and not calls,
            tool_calls=episode.tool_calls + calls,
            tool_errors=episode.tool_errors + bool(reading.complaint),
            awaits_reply=False,
        )
        return rollout, reading, after_thinking(text, thinks).strip()

    async def _answers(self, reading: Reading, turn: int) -> tuple[list[tuple[str, str]], int]:
        # Tools alone are not played again, so no draw may rest on an earlier turn's.
        if not self._config.factory:
            IN_USE.set(Generators(zlib.crc32(f"{self._own_seed} {turn}".encode())))
        answers, errors = [], 0
        for call in reading.calls:
            try:
                text = await answer(copy.deepcopy(call), self._tools, self._caller)
            except BadCallError as error:
                text, errors = f"Error: {error}", errors + 1
            answers.append((call.name if call.name in self._tools else next(iter(self._tools)), text))
        return answers, errors

    def _results(self, answers: Sequence[tuple[str, str]]) -> list[Chat]:
        most = self._config.max_output_characters
        return self._stage.results([(name, shortened(text, most)) for name, text in answers])

    def _as_message(self, text: str, reading: Reading) -> Chat:
        if not reading.calls:
            return {"role": "assistant", "content": text}
        calls = [{"type": "function", "function": call._asdict()} for call in reading.calls]
        thinking = {"reasoning_content": reading.thinking} if reading.thinking else {}
        words = text if self._config.calls == "plain" else reading.words
        return {"role": "assistant", "content": words, **thinking, "tool_calls": calls}


def _stated_seed(cell: Any) -> Any:
    """A CSV's cells are text, and a table with gaps turns whole numbers into floats."""
    whole = re.fullmatch(r"\s*(\d+)(?:\.0*)?\s*", str(cell))
    return int(whole[1]) if whole else None if str(cell).strip() in ("", "nan") else cell
