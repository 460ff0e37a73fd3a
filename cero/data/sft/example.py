"""An SFT example, before and after it is turned into tokens."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from cero.chat.message import Message, question_of
from cero.chat.renderer import Renderer
from cero.chat.tools import Schema
from cero.data.instructions import bare_problem
from cero.data.overlap import Copy, Question
from cero.records import Rollout, problem_id


@dataclass(frozen=True)
class SftExample:
    prompt_ids: list[int]
    rollout: Rollout  # ends on a trained token. Its `given` spans are not trained

    @staticmethod
    def of(prompt_ids: list[int], token_ids: Sequence[int], given: Sequence[Sequence[int]]) -> "SftExample":
        tokens, spans = np.array(token_ids, np.int32), tuple((start, end) for start, end in given)
        return SftExample(prompt_ids, Rollout(tokens, np.zeros(len(tokens), np.float32), given=spans))

    @property
    def length(self) -> int:
        return len(self.prompt_ids) + len(self.rollout.token_ids)


@dataclass
class SftData:
    train: list[SftExample] = field(default_factory=list)
    held_out: list[SftExample] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)  # that they ask, to compare with evaluation sets
    copies: list[Copy] = field(default_factory=list)  # of evaluation problems
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def digest(self) -> str:
        """Of every token, whether it is trained, and its side."""
        digest = hashlib.sha256(str(len(self.train)).encode())
        for example in (*self.train, *self.held_out):
            rollout = example.rollout
            digest.update(repr((len(example.prompt_ids), len(rollout.token_ids), rollout.given)).encode())
            digest.update(np.array(example.prompt_ids, np.int32).tobytes() + rollout.token_ids.tobytes())
        return digest.hexdigest()[:16]


@dataclass(slots=True)
class Conversation:
    number: int  # of its row
    opening: list[Message]  # the prompt. A last message of the assistant's is a prefill
    rest: list[Message]  # from the assistant's first turn to its last
    tools: Sequence[Schema] = ()
    variables: dict[str, Any] = field(default_factory=dict)  # of the chat template
    is_problem: bool = False  # it gets the instruction that RL gives a problem
    sampled: dict[str, Any] | None = None  # an earlier run's own tokens
    thinking_is_off: bool = False  # its row says so, or lacks the thinking that other rows have
    warnings: set[str] = field(default_factory=set)  # why it probably teaches something wrong

    @property
    def has_thinking(self) -> bool:
        turns = [turn for turn in self.opening + self.rest if turn.role == "assistant"]
        return any(turn.reasoning or "think>" in turn.content for turn in turns)

    @property
    def question(self) -> str:
        return bare_problem(question_of(self.opening))

    @property
    def key(self) -> str:
        """The same for a prompt under every system message and well-known instruction."""
        return problem_id(
            "\n".join(bare_problem(each.content) for each in self.opening if each.role == "user")
        )


class UnusableError(ValueError):
    """A row is left out. The message gives the cause and the fix, and is the same for all rows of its kind."""


def marked(example: SftExample, renderer: Renderer) -> str:
    """The whole example as text, with each trained part between ⟦ and ⟧."""
    tokens = example.prompt_ids + example.rollout.token_ids.tolist()
    trained = [False] * len(example.prompt_ids) + example.rollout.sampled.tolist()
    shown = ""
    for is_trained, run in groupby(zip(tokens, trained, strict=True), key=lambda pair: pair[1]):
        text = renderer.spelled([token for token, _ in run])
        shown += f"⟦{text}⟧" if is_trained else text
    return shown


def token_check(prompt_ids: Sequence[int], token_ids: Sequence[int], renderer: Renderer) -> str:
    """Equal only where these tokens follow the same prompt, and spell the same text."""
    whole = json.dumps([list(prompt_ids), renderer.spelled(token_ids)])
    return hashlib.sha256(whole.encode()).hexdigest()[:16]
