"""What passes between the server and whoever answers its calls. Both of OpenAI's APIs come down to these types."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from cero.records import Chat


@dataclass(frozen=True)
class ModelCall:
    """A conversation has the same `messages` through either API.

    Each has a `role` (system, user, assistant or tool) and text as its `content`. The assistant's may also have
    `reasoning_content` and `tool_calls`, whose arguments are a dict if they were a JSON object, and else their text.
    A tool's has `tool_call_id` and `name`.
    """

    messages: list[Chat]
    tools: tuple[dict[str, Any], ...] = ()
    max_tokens: int | None = None
    stop: tuple[str, ...] = ()
    reads_calls: bool = True  # False under tool_choice "none"
    template_variables: dict[str, Any] = field(default_factory=dict)  # vLLM's `chat_template_kwargs`
    is_retry: bool = False  # the client says that it has sent this request before
    choices: int = 1  # how many replies it asks for


class MadeCall(NamedTuple):
    id: str
    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Reply:
    content: str
    reasoning: str
    calls: tuple[MadeCall, ...]
    cut_off: bool
    prompt_tokens: int
    completion_tokens: int


class Refusal(Exception):
    """The client gets it as an error of OpenAI's shape."""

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

    def refused(self, refusal: Refusal) -> None:
        """Is told of every error that a request with its key gets."""
