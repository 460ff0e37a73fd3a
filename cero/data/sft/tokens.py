"""From conversations to the tokens that the sampler would see, were the model to write those turns."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby
from typing import Any

from cero.chat.message import Message, as_dicts
from cero.chat.probe import QUESTION, LeftOutError
from cero.chat.renderer import REMEMBERED_VARIANTS, Renderer
from cero.chat.tools import are_described
from cero.chat.writing import LOST_WORDS, NO_CALLS, TurnWriter, UnwritableError
from cero.config.stages import SftConfig
from cero.data.conversations import unread_variable
from cero.data.lint import KEEP_SUSPECT_ROWS
from cero.data.sft.example import Conversation, SftExample, UnusableError, token_check
from cero.data.sft.findings import Findings
from cero.data.templating import LOOKS_TEMPLATED, looks_templated
from cero.errors import UserError

BATCH = 512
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
    """A conversation as text. Many are tokenised at once, which is quicker."""

    conversation: Conversation
    prompt: str
    turns: list[Turn] = field(default_factory=list)
    sampled: SftExample | None = None  # an earlier run's very tokens, which take the place of the turns


class Encoder:
    def __init__(self, config: SftConfig, renderer: Renderer, drops_suspect_rows: bool) -> None:
        source, tokenizer = renderer.source, renderer.tokenizer
        if not source.stop_ids:
            raise UserError(f"the tokenizer of {source.path} has no end token. Give it an `eos_token`.")
        self._renderer, self._stop_ids, self._drops_suspect_rows = (
            renderer,
            source.stop_ids,
            drops_suspect_rows,
        )
        self._limit = min(config.max_tokens or DEFAULT_MOST_TOKENS, source.context)
        fix = "Raise sft.max_tokens" if self._limit < source.context else "That is the model's context"
        self._too_long = f"it is longer than {self._limit:,} tokens, and is never cut. {fix}"
        self._writer_for = lru_cache(REMEMBERED_VARIANTS)(TurnWriter)
        self._stops = {renderer.spelled([token]): token for token in source.stop_ids}
        added = tokenizer.added_tokens_decoder.items()
        framing = [token.content for number, token in added if token.special and not source.decode([number])]
        self._special = re.compile(
            "|".join(map(re.escape, [*self._stops, *(framing if renderer.is_chat else ())]))
        )
        self._final_stop = re.compile(rf"(?:{renderer.stop.pattern})\s*\Z")
        self._eos = (
            tokenizer.eos_token_id if tokenizer.eos_token_id in source.stop_ids else source.stop_ids[0]
        )
        unknown = getattr(tokenizer.backend_tokenizer.model, "unk_token", None)
        self._unknown = tokenizer.convert_tokens_to_ids(unknown) if unknown else NO_TOKEN

    def encode(
        self, conversations: Sequence[Conversation], findings: Findings
    ) -> Iterator[tuple[Conversation, SftExample]]:
        templated = [each.number for each in conversations if looks_templated(each.question, self._renderer)]
        if templated:
            findings.faults.append(f"in {findings.rows(templated)}, {LOOKS_TEMPLATED}.")
        for start in range(0, len(conversations), BATCH):
            drafts = []
            for conversation in conversations[start : start + BATCH]:
                try:
                    drafts.append(self._drafted(conversation))
                except (UnusableError, UnwritableError, UserError) as error:
                    findings.left_out[_cause(error)].append(conversation.number)
            for draft, example in zip(drafts, self._tokenised(drafts), strict=True):
                conversation = draft.conversation
                if fault := self._fault(draft, example):
                    findings.left_out[fault].append(conversation.number)
                    continue
                for warning in sorted(conversation.warnings):
                    findings.lint[warning].append(conversation.number)
                yield conversation, example

    def _drafted(self, conversation: Conversation) -> Draft:
        if complaint := unread_variable(conversation.variables, self._renderer):
            raise UnusableError(complaint)
        # A row's own tools take the place of the run's.
        tools = conversation.tools or self._renderer.tools
        is_told_already = bool(conversation.tools) and are_described(tools, conversation.opening)
        variables = conversation.variables
        if conversation.thinking_is_off and self._renderer.template.reads("enable_thinking"):
            variables = {"enable_thinking": False} | variables
        offering = self._renderer.using(() if is_told_already else tools, variables)
        bare = offering.using(tools=())
        opening = bare.without_result_tags(conversation.opening)
        rest = bare.without_result_tags(conversation.rest)
        whole = json.dumps([as_dicts(opening + rest), tools], ensure_ascii=False, default=str)
        if re.search("[\ud800-\udfff]", whole):
            raise UnusableError("the text holds half of a Unicode surrogate pair. Remove it")
        texts = [each.reasoning + each.content + repr(each.calls) for each in opening + rest]
        if bare.text_exceeds("".join(texts) + repr(tools), self._limit):
            raise UnusableError(self._too_long)
        draft = Draft(conversation, offering.text(opening))
        draft.sampled = self._as_sampled(conversation.sampled, draft.prompt)
        if not draft.sampled:
            called = {call.name for message in rest for call in message.calls}
            system = "".join(message.content for message in opening if message.role == "system")
            if any(name not in system for name in called - {tool["name"] for tool in tools}):
                conversation.warnings.add(NOT_OFFERED)
            draft.turns = self._turns(bare, bare.as_written(opening)[-1], rest, conversation.warnings)
        return draft

    def _turns(
        self, bare: Renderer, before: Message, rest: Sequence[Message], warnings: set[str]
    ) -> list[Turn]:
        """`before` is the prompt's last message."""
        by_speaker = groupby(bare.as_written(rest), key=lambda message: message.role == "assistant")
        runs = [list(run) for _, run in by_speaker]
        if rest[0].role != "assistant" or any(len(said) > 1 for said in runs[::2]):
            raise UnusableError("the assistant's turns do not alternate with the others. Join or remove some")
        turns = []
        for (said,), told in zip(runs[::2], [*runs[1::2], []], strict=True):
            turn = self._turn(bare, said, told, before.role == "assistant", warnings)
            if before.role == "tool":
                turn.text = self._writer_for(bare).after_results(turn.text)
            turns.append(turn)
            before = told[-1] if told else before
        return turns

    def _turn(
        self, bare: Renderer, said: Message, told: list[Message], is_prefilled: bool, warnings: set[str]
    ) -> Turn:
        said = replace(said, content=self._final_stop.sub("", said.content))
        if self._special.search(repr(said)):
            raise UnusableError(SPECIAL)
        if not (said.content.strip() or said.calls):
            raise UnusableError("a turn of the assistant's is empty. Fill or remove it")
        if is_prefilled and (said.calls or said.reasoning):
            raise UnusableError("a call or thinking follows a prefill. Move the prefill into the reply")
        text, stop = (said.content, "") if is_prefilled else self._writer_for(bare).write(said, warnings)
        for message in told:
            if obstacle := bare.turns.obstacle(message.role):
                raise UnusableError(obstacle)
        end = self._stops[stop] if stop else self._end_before(bare, told or [QUESTION])
        return Turn(text, end, bare.turns.between(end, told) if told else [], said.trained)

    def _end_before(self, renderer: Renderer, told: list[Message]) -> int:
        """Some templates end a turn only by opening the next."""
        first = renderer.turns.between(NO_TOKEN, told)[:1] if renderer.is_chat else []
        return first[0] if first and first[0] in self._stop_ids else self._eos

    def _as_sampled(self, sampled: dict[str, Any] | None, prompt: str) -> SftExample | None:
        """An earlier run's very tokens, if they mean the same to this tokenizer and follow the same prompt."""
        if not sampled:
            return None
        [prompt_ids] = self._renderer.encode([prompt])
        try:
            tokens = list(map(int, sampled["tokens"].split()))
            if sampled["check"] != token_check(prompt_ids, tokens, self._renderer):
                return None
            if tokens[-1] not in self._stop_ids:  # it ended at a stop string
                tokens.append(self._end_before(self._renderer.using(tools=()), [QUESTION]))
            return SftExample.of(prompt_ids, tokens, sampled["given"])
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise UnusableError("`sampled` is not as a run writes it. Remove that column") from error

    def _tokenised(self, drafts: Sequence[Draft]) -> Iterator[SftExample]:
        prompts = self._renderer.encode([draft.prompt for draft in drafts])
        # After a token, or a tokenizer that begins each text with a space would add one to each turn.
        lead = self._renderer.spelled([self._eos])
        encoded = iter(
            self._renderer.shield.encode_all([lead + t.text for draft in drafts for t in draft.turns])
        )
        for draft, prompt_ids in zip(drafts, prompts, strict=True):
            tokens, given = list[int](), list[tuple[int, int]]()
            for turn in draft.turns:
                said = [*next(encoded)[1:], turn.end]
                start = len(tokens) + len(said) if turn.is_trained else len(tokens)
                tokens += said + turn.after
                if given and given[-1][1] == start:
                    start = given.pop()[0]
                if start < len(tokens):
                    given.append((start, len(tokens)))
            yield draft.sampled or SftExample.of(prompt_ids, tokens, given)

    def _fault(self, draft: Draft, example: SftExample) -> str:
        if not example.prompt_ids:
            return "the prompt has no tokens. Add one"
        if example.length > self._limit:
            return self._too_long
        trained = example.rollout.token_ids[example.rollout.sampled]
        if draft.turns and self._unknown not in self._stop_ids and self._unknown in trained:
            return "a reply has text that is not in the tokenizer's vocabulary. Remove that text"
        # Without the words beside a call, what is left is still right.
        suspicions = draft.conversation.warnings - {LOST_WORDS}
        return f"{min(suspicions)}. {KEEP_SUSPECT_ROWS}" if suspicions and self._drops_suspect_rows else ""


def _cause(error: Exception) -> str:
    """The same for all rows of its kind."""
    if isinstance(error, LeftOutError):
        return NO_CALLS if "environment.calls" in str(error) else str(error).rstrip(".")
    if not isinstance(error, UserError):
        return str(error)
    cause = str(error.__cause__ or error).splitlines()[0].rstrip(".")
    return f"the chat template refuses the messages ({cause:.200}). Fix them"
