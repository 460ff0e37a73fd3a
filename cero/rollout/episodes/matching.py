"""Recognising a message that a client sends back. It may trim a reply, drop its reasoning, and rename its calls."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from cero.chat.message import Message


def alike(sent: Message, known: Message) -> bool:
    if _key(sent) != _key(known):
        return False
    if any(ours.arguments != theirs.arguments for ours, theirs in zip(sent.calls, known.calls, strict=True)):
        return False
    ours, theirs = sent.reasoning.strip(), known.reasoning.strip()
    return ours == theirs or not (ours and theirs)


def prefix_keys(messages: Sequence[Message], before: int = 0) -> list[int]:
    """One for the conversation up to each message. Those that are alike have equal keys, and a few others may."""
    keys = []
    for message in messages:
        before = hash((before, _key(message)))
        keys.append(before)
    return keys


class Transcript:
    """An episode's messages so far, indexed so that the work for a call does not grow with their number."""

    def __init__(self) -> None:
        self.messages: list[Message] = []
        self._places: dict[Hashable, list[int]] = defaultdict(list)

    def extend(self, messages: Sequence[Message]) -> None:
        for message in messages:
            self._places[_key(message)].append(len(self.messages))
            self.messages.append(message)

    def lacking(self, sent: Sequence[Message]) -> list[Message]:
        """A known message stands for one that was sent, since two results may read alike."""
        matched, new = set[int](), []
        for message in sent:
            free = (place for place in self._places[_key(message)] if place not in matched)
            place = next((place for place in free if alike(message, self.messages[place])), None)
            if place is None:
                new.append(message)
            else:
                matched.add(place)
        return new


def _key(message: Message) -> Hashable:
    if message.role != "assistant":
        return message.role, message.content, message.name
    return message.role, message.content.strip(), *(call.name for call in message.calls)
