"""From conversations to the tokens that the sampler would see, were the model to write those turns."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from cero.chat.calls import offer_of, with_plain_calls
from cero.chat.probe import QUESTION
from cero.chat.turns import Template, Transcript
from cero.chat.writing import LOST_WORDS, NO_CALLS, TurnWriter, refusal, rendered
from cero.config import Config
from cero.data.lint import KEEP_SUSPECT_ROWS
from cero.data.prepare import MOST_CHARACTERS_A_TOKEN
from cero.data.sft.example import Conversation, SftExample, UnusableError, spelled, token_check
from cero.data.sft.findings import Findings
from cero.data.sources import Source
from cero.data.templating import LOOKS_TEMPLATED, Templater
from cero.envs.stage import Stage
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Chat, Rollout, ToolOffer
from cero.training.task import tool_offer

BATCH, REMEMBERED_TOOL_SETS = 512, 256
DEFAULT_MOST_TOKENS = 32_768
NO_TOKEN = -1
SPECIAL = "the text holds a special token of the tokenizer's, which would forge or end a turn. Remove it"
NOT_OFFERED = (
    "a tool is called that the prompt does not offer. Give the row `tools`, or set environment.tools"
)


@dataclass(slots=True)
class Turn:
    text: str
    end: int
    after: list[int]  # up to the next turn
    is_trained: bool


@dataclass(slots=True)
class Draft:
    conversation: Conversation
    prompt: str
    prompt_ids: list[int] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    rollout: Rollout | None = None
    doubts: set[str] = field(default_factory=set)


class Encoder:
    def __init__(self, config: Config, source: ModelSource, stage: Stage | None, rows: Source) -> None:
        if not source.stop_ids:
            raise UserError(f"the tokenizer of {source.path} has no end token. Give it an `eos_token`.")
        self._config, self._source, self._tokenizer = config, source, source.tokenizer
        self._limit = min(config.sft.max_tokens or DEFAULT_MOST_TOKENS, source.context)
        mend = "Raise sft.max_tokens" if self._limit < source.context else "That is the model's context"
        self._too_long = f"it is longer than {self._limit:,} tokens, and is never cut. {mend}"
        form = (stage.config if stage else config.environment).calls
        self._plain_calls, self._listed = form == "plain", form == "listed"
        self._offer = (tool_offer(stage.environment) if stage else None) or ToolOffer()
        self._offered = {schema["name"] for schema in (stage.environment.schemas if stage else ())}
        self._shields, self._drops_suspect_rows = rows.rules.shields, rows.drops_suspect_rows
        self._bare = bare = Templater(self._tokenizer, config.data, shields=self._shields)
        self.is_chat = bare.chat
        self._templater = lru_cache(REMEMBERED_TOOL_SETS)(self._offering)
        self._obstacle = cache(self._obstacle_to)
        self._transcript = Transcript(
            self._tokenizer, source.stop_ids, Template(bare.render, bare.with_bos, bare.chat)
        )
        self._stops = {spelled([token], self._tokenizer): token for token in source.stop_ids}
        self._writer = TurnWriter(bare, self._transcript, list(self._stops))
        added = self._tokenizer.added_tokens_decoder.items()
        framing = [token.content for number, token in added if token.special and not source.decode([number])]
        self._special = re.compile("|".join(map(re.escape, [*self._stops, *(framing if bare.chat else ())])))
        self._final_stop = re.compile(rf"(?:{'|'.join(map(re.escape, self._stops))})\s*\Z")
        eos = self._tokenizer.eos_token_id
        self._eos = eos if eos in source.stop_ids else source.stop_ids[0]
        unknown = getattr(self._tokenizer.backend_tokenizer.model, "unk_token", None)
        self._unknown = self._tokenizer.convert_tokens_to_ids(unknown) if unknown else NO_TOKEN

    def encode(
        self, conversations: Sequence[Conversation], findings: Findings
    ) -> Iterator[tuple[Conversation, SftExample]]:
        def each(step: Any, items: Sequence[Any]) -> Iterator[Draft]:
            for item in items:
                try:
                    yield step(item)
                except UnusableError as error:
                    findings.left_out[str(error)].append(getattr(item, "conversation", item).number)

        if templated := [each.number for each in conversations if self._bare.looks_templated(each.question)]:
            findings.faults.append(f"in {findings.rows(templated)}, {LOOKS_TEMPLATED}.")
        for start in range(0, len(conversations), BATCH):
            drafts = list(each(self._opened, conversations[start : start + BATCH]))
            for draft, ids in zip(drafts, self._bare.encode([draft.prompt for draft in drafts]), strict=True):
                draft.prompt_ids = ids
            drafts = list(each(self._written, drafts))
            # After a token, or a tokenizer that begins each text with a space would add one to each turn.
            lead = spelled([self._eos], self._tokenizer)
            encoded = iter(self._ids([lead + turn.text for draft in drafts for turn in draft.turns]))
            for draft in drafts:
                draft.rollout = draft.rollout or self._joined(draft.turns, encoded)
            for draft in each(self._checked, drafts):
                assert draft.rollout
                for doubt in sorted(draft.doubts):
                    findings.doubts[doubt].append(draft.conversation.number)
                yield draft.conversation, SftExample(draft.prompt_ids, draft.rollout)

    def _opened(self, conversation: Conversation) -> Draft:
        whole = json.dumps(
            [conversation.opening, conversation.rest, conversation.tools], ensure_ascii=False, default=str
        )
        if len(whole) > self._limit * MOST_CHARACTERS_A_TOKEN:  # tokenising a huge text takes gigabytes
            raise UnusableError(self._too_long)
        if re.search("[\ud800-\udfff]", whole):
            raise UnusableError("the text holds half of a Unicode surrogate pair. Remove it")
        opening = with_plain_calls(conversation.opening) if self._plain_calls else conversation.opening
        if self.is_chat and not self._shields and self._special.search(f"{opening} {conversation.tools}"):
            raise UnusableError(SPECIAL)
        opening, tools = self._bare.shielded(opening), self._bare.shielded_tools(conversation.tools)
        prompt = rendered(self._templater(json.dumps(tools, default=str)), opening)
        if any(call["function"]["name"] not in prompt for m in opening for call in m.get("tool_calls", ())):
            raise UnusableError(NO_CALLS)
        return Draft(conversation, prompt, doubts=set(conversation.doubts))

    def _offering(self, tools: str) -> Templater:
        """A row's own tools take the place of the run's."""
        schemas = json.loads(tools)
        offer = offer_of(schemas, self._plain_calls, self._listed) if schemas else self._offer
        templater = Templater(self._tokenizer, self._config.data, offer=offer)
        if offer.schemas and rendered(templater, [QUESTION]) == self._bare.render([QUESTION]):
            raise UnusableError(NO_CALLS)
        return templater

    def _written(self, draft: Draft) -> Draft:
        conversation = draft.conversation
        draft.rollout = self._as_sampled(conversation.sampled, draft.prompt_ids)
        if draft.rollout:
            return draft
        offered = {tool["name"] for tool in conversation.tools} or self._offered
        called = {c["function"]["name"] for m in conversation.rest for c in m.get("tool_calls", ())}
        system = "".join(m["content"] for m in conversation.opening if m["role"] == "system")
        if any(name not in system for name in called - offered):
            draft.doubts.add(NOT_OFFERED)
        rest = with_plain_calls(conversation.rest) if self._plain_calls else conversation.rest
        runs = [list(run) for _, run in groupby(rest, key=lambda message: message["role"] == "assistant")]
        if rest[0]["role"] != "assistant" or any(len(said) > 1 for said in runs[::2]):
            raise UnusableError("the assistant's turns do not alternate with the others. Join or remove some")
        is_prefilled = conversation.opening[-1]["role"] == "assistant"
        before = conversation.opening
        for (said,), told in zip(runs[::2], [*runs[1::2], []], strict=True):
            turn = self._turn(said, told, is_prefilled and not draft.turns, draft.doubts)
            if before[-1]["role"] == "tool" and not self._plain_calls:
                turn.text = self._writer.after_results(turn.text)
            draft.turns.append(turn)
            before = told
        return draft

    def _turn(self, said: Chat, told: list[Chat], is_prefilled: bool, doubts: set[str]) -> Turn:
        said = said | {"content": self._final_stop.sub("", said["content"])}
        if self._special.search(str(said)):
            raise UnusableError(SPECIAL)
        if not (said["content"].strip() or said.get("tool_calls")):
            raise UnusableError("a turn of the assistant's is empty. Fill or remove it")
        if is_prefilled and said.keys() & {"tool_calls", "reasoning_content"}:
            raise UnusableError("a call or thinking follows a prefill. Move the prefill into the reply")
        text, stop = (said["content"], "") if is_prefilled else self._writer.write(said, doubts)
        if cause := next(filter(None, (self._obstacle(message["role"]) for message in told)), ""):
            raise UnusableError(cause)
        try:
            end = self._stops[stop] if stop else self._end_before(told or [QUESTION])
            return Turn(text, end, self._transcript.between(end, told) if told else [], "weight" not in said)
        except UserError as error:
            raise refusal(error) from error

    def _end_before(self, told: list[Chat]) -> int:
        """Some templates end a turn only by opening the next."""
        first = self._transcript.between(NO_TOKEN, told)[:1] if self.is_chat else []
        return first[0] if first and first[0] in self._source.stop_ids else self._eos

    def _obstacle_to(self, role: str) -> str:
        """Why no message in this role can follow a turn, if none can."""
        try:
            self._transcript.require_turns(role, "probe")
        except UserError as error:
            return str(error).rstrip(".")
        return ""

    def _joined(self, turns: Sequence[Turn], encoded: Iterator[list[int]]) -> Rollout:
        tokens, given = list[int](), list[tuple[int, int]]()
        for turn in turns:
            said = [*next(encoded)[1:], turn.end]
            start = len(tokens) + len(said) * turn.is_trained
            tokens += said + turn.after
            if given and given[-1][1] == start:
                start = given.pop()[0]
            given += [(start, len(tokens))] * (start < len(tokens))
        return _rollout(tokens, given)

    def _as_sampled(self, sampled: dict[str, Any] | None, prompt_ids: list[int]) -> Rollout | None:
        """An earlier run's very tokens, if they mean the same to this tokenizer and follow the same prompt."""
        if not sampled:
            return None
        try:
            tokens, given = list(map(int, sampled["tokens"].split())), [(a, b) for a, b in sampled["given"]]
            if sampled["check"] != token_check(prompt_ids, tokens, self._tokenizer):
                return None
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise UnusableError("`sampled` is not as a run writes it. Remove that column") from error
        ended = tokens[-1] in self._source.stop_ids  # it may have ended at a stop string
        return _rollout(tokens if ended else [*tokens, self._end_before([QUESTION])], given)

    def _checked(self, draft: Draft) -> Draft:
        assert draft.rollout
        if not draft.prompt_ids:
            raise UnusableError("the prompt has no tokens. Add one")
        if len(draft.prompt_ids) + len(draft.rollout.token_ids) > self._limit:
            raise UnusableError(self._too_long)
        if (
            draft.turns
            and self._unknown not in self._source.stop_ids
            and (self._unknown in draft.rollout.token_ids[draft.rollout.sampled])
        ):
            raise UnusableError(
                "a reply has text that is not in the tokenizer's vocabulary. Remove that text"
            )
        # Without the words beside a call, what is left is still right.
        if self._drops_suspect_rows and (doubts := draft.doubts - {LOST_WORDS}):
            raise UnusableError(f"{min(doubts)}. {KEEP_SUSPECT_ROWS}")
        return draft

    def _ids(self, texts: list[str]) -> list[list[int]]:
        options = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
        return self._tokenizer(texts, **options)["input_ids"] if texts else []


def _rollout(tokens: Sequence[int], given: Sequence[tuple[int, int]]) -> Rollout:
    return Rollout(np.array(tokens, np.int32), np.zeros(len(tokens), np.float32), False, given=tuple(given))
