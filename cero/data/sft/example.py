"""A demonstration, before and after it is turned into tokens."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from cero.data.instructions import bare_problem
from cero.data.overlap import Copy
from cero.records import Chat, Rollout, problem_id


@dataclass(frozen=True)
class SftExample:
    prompt_ids: list[int]
    rollout: Rollout  # ends on a trained token. Its `given` spans are not trained


@dataclass(frozen=True)
class SftData:
    train: list[SftExample]
    held_out: list[SftExample]
    digest: str  # of every token, whether it is trained, and its side
    notes: list[str]
    warnings: list[str]
    copies: list[Copy] = field(default_factory=list)  # of evaluation problems


@dataclass(slots=True)
class Conversation:
    number: int  # of its row
    opening: list[Chat]  # the prompt. A last message of the assistant's is a prefill
    rest: list[Chat]  # from the assistant's first turn to its last
    tools: list[dict[str, Any]] = field(default_factory=list)
    is_problem: bool = False  # it is worded as the reward stage words a problem
    sampled: dict[str, Any] | None = None  # an earlier run's own tokens
    doubts: set[str] = field(default_factory=set)  # why it probably teaches something wrong

    @property
    def question(self) -> str:
        return bare_problem(next(m["content"] for m in reversed(self.opening) if m["role"] == "user"))

    @property
    def key(self) -> str:
        """The same for a prompt under every system message and well-known instruction."""
        return problem_id("\n".join(bare_problem(m["content"]) for m in self.opening if m["role"] == "user"))


class UnusableError(ValueError):
    """A row is left out. The message gives the cause and the mend, and is the same for all rows of its kind."""


def marked(example: SftExample, tokenizer: Any) -> str:
    """The whole example as text, with each trained part between ⟦ and ⟧."""
    tokens = example.prompt_ids + example.rollout.token_ids.tolist()
    trained = [False] * len(example.prompt_ids) + example.rollout.sampled.tolist()
    return "".join(
        ("⟦{}⟧" if is_trained else "{}").format(spelled([token for token, _ in run], tokenizer))
        for is_trained, run in groupby(zip(tokens, trained, strict=True), key=lambda pair: pair[1])
    )


def spelled(token_ids: Sequence[int], tokenizer: Any) -> str:
    return tokenizer.decode(token_ids, skip_special_tokens=False, clean_up_tokenization_spaces=False)


def token_check(prompt_ids: Sequence[int], token_ids: Sequence[int], tokenizer: Any) -> str:
    """Equal only where these tokens follow the same prompt, and spell the same text."""
    whole = json.dumps([list(prompt_ids), spelled(token_ids, tokenizer)])
    return hashlib.sha256(whole.encode()).hexdigest()[:16]
