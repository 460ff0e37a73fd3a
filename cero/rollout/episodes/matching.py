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


def not_among(known: Sequence[Message], sent: Sequence[Message]) -> list[Message]:
    """A known message stands for one that was sent, since two results may read alike."""
    unmatched, new = defaultdict(list), []
    for message in known:
        unmatched[_key(message)].append(message)
    for message in sent:
        candidates = unmatched[_key(message)]
        place = next((n for n, each in enumerate(candidates) if alike(message, each)), None)
        if place is None:
            new.append(message)
        else:
            del candidates[place]
    return new


def _key(message: Message) -> Hashable:
    if message.role != "assistant":
        return message.role, message.content, message.name
    return message.role, message.content.strip(), *(call.name for call in message.calls)
