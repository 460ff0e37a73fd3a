"""The one form of a message. Prompts, SFT data, episodes and the endpoint all use it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

Chat = dict[str, Any]  # a message as JSON: what chat templates, users' code and a run's files get


class ToolCall(NamedTuple):
    name: str
    arguments: Any  # a dict, or the text of a call that was written wrongly
    id: str | None = None

    def as_dict(self) -> dict[str, Any]:
        call = {"type": "function", "function": {"name": self.name, "arguments": self.arguments}}
        return call if self.id is None else {"id": self.id, **call}


@dataclass(frozen=True, slots=True)
class Message:
    """One turn. The assistant's has reasoning, text and tool calls as its parts, and a tool's has one result."""

    role: str  # system, user, assistant or tool
    content: str = ""
    reasoning: str = ""
    calls: tuple[ToolCall, ...] = ()
    call_id: str | None = None  # of the call that a result answers
    name: str | None = None  # of the speaker, or of the tool
    trained: bool = True  # false where SFT data takes the turn out of the loss

    def as_dict(self) -> Chat:
        optional = {
            "reasoning_content": self.reasoning,
            "tool_calls": [call.as_dict() for call in self.calls],
            "tool_call_id": self.call_id,
            "name": self.name,
        }
        filled = {key: value for key, value in optional.items() if value}
        return {"role": self.role, "content": self.content, **filled}

    @staticmethod
    def from_dict(saved: Mapping[str, Any]) -> "Message":
        """The inverse of `as_dict`. Messages from outside go through `read_messages`."""
        calls = tuple(ToolCall(**call["function"], id=call.get("id")) for call in saved.get("tool_calls", ()))
        reasoning = saved.get("reasoning_content", "")
        return Message(
            saved["role"], saved["content"], reasoning, calls, saved.get("tool_call_id"), saved.get("name")
        )


def as_dicts(messages: Sequence[Message]) -> list[Chat]:
    return [message.as_dict() for message in messages]


def prefill_of(messages: Sequence[Message]) -> str:
    """In a prompt, a last turn of the assistant's is the start of the reply, which the model continues."""
    return messages[-1].content if messages and messages[-1].role == "assistant" else ""


def question_place(messages: Sequence[Message]) -> int:
    """The user's last turn poses the problem. Calls, their results and a prefill may follow it."""
    places = [place for place, message in enumerate(messages) if message.role == "user"]
    return places[-1] if places else len(messages) - 1


def question_of(messages: Sequence[Message]) -> str:
    return messages[question_place(messages)].content


def with_question(messages: Sequence[Message], text: str) -> tuple[Message, ...]:
    place = question_place(messages)
    return (*messages[:place], Message("user", text, name=messages[place].name), *messages[place + 1 :])
