"""What passes between the server and whoever answers its calls. Every API comes down to these types."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Protocol

from cero.chat.constraints import FREE, Constraint
from cero.chat.message import Message
from cero.chat.tools import Schema
from cero.records import Sampling, StopReason


@dataclass(frozen=True)
class ModelCall:
    """A conversation has the same `messages` through every API."""

    messages: list[Message]
    tools: tuple[Schema, ...] = ()
    max_tokens: int | None = None
    stop: tuple[str, ...] = ()
    reads_calls: bool = True  # False under tool_choice "none"
    template_variables: dict[str, Any] = field(default_factory=dict)  # vLLM's `chat_template_kwargs`
    constraint: Constraint = FREE
    is_retry: bool = field(default=False, compare=False)  # the client says that it has sent this before
    choices: int = 1  # how many replies it asks for


@dataclass(frozen=True)
class Reply:
    message: Message
    stop_reason: StopReason
    prompt_tokens: int
    completion_tokens: int
    reasoning_tokens: int  # among those
    sampling: Sampling  # the trainer's, whatever the request asked for
    stop: str = ""  # the request's string that ended it

    @property
    def truncated(self) -> bool:
        return self.stop_reason is StopReason.TRUNCATED


class Refusal(Exception):
    """The client gets it as an error in its API's shape."""

    def __init__(
        self, message: str, code: str | None = None, param: str | None = None, status: int = 400
    ) -> None:
        super().__init__(message)
        self.message, self.code, self.param, self.status = message, code, param, status


class Listener(Protocol):
    """Answers the requests of one key. Its methods are called on the server's thread, and must not block."""

    def ask(self, call: ModelCall) -> Future[list[Reply]]:
        """A reply for each choice. May raise a Refusal, as the future may hold one.

        The future is cancelled if the client goes away.
        """

    def count_tokens(self, call: ModelCall) -> int:
        """Of its prompt. It is called on a thread of its own, and may take a while or raise a Refusal."""

    def refused(self, refusal: Refusal) -> None:
        """Is told of every error that a request with its key gets."""
