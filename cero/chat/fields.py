"""Taking the fields of a message or a part one by one, so that none is passed over without a word."""

from collections.abc import Collection, Mapping
from typing import Any

from cero.packed import decoded

# Bookkeeping of APIs, clients and data sets, which no chat template would show.
HARMLESS = frozenset(
    """
    id index idx uuid type object status phase model metadata meta extra usage created created_at timestamp
    annotations citations logprobs finish_reason stop_reason cache_control cache_prompt signature encrypted_content
    provider_specific_fields provider_data extra_content parsed parsed_arguments is_error caller turn_identifier turn_id
    language lang country state hashed_ip header redacted toxic openai_id markdown num_tokens
    """.split()  # noqa: SIM905
)
YES, NO = ("true", "1", "1.0", "yes"), ("false", "0", "0.0", "no")


class MessageError(ValueError):
    """`place` is a path within the list of messages, such as `[0].content[1].type`."""

    def __init__(self, place: str, cause: str) -> None:
        super().__init__(cause)
        self.place = place


class UnknownFieldError(MessageError):
    def __init__(self, place: str, name: str) -> None:
        super().__init__(
            f"{place}.{name}", f"a message has the field `{name:.40}`, which the model would not see"
        )
        self.name = name


class Fields:
    """A record's filled fields, by their names in lower case."""

    def __init__(self, record: Any, place: str, ignored: Collection[str]) -> None:
        record = decoded(record)
        if not isinstance(record, Mapping):
            raise MessageError(place, "each message needs a `role` and a `content`")
        self.place, self.ignored = place, ignored
        self._left = {}
        for key, value in record.items():
            name = "_".join(str(key).casefold().split())
            if value is not None:
                self._left[name] = value

    def has(self, name: str) -> bool:
        return name in self._left

    def peek(self, *names: str) -> str:
        """The word under the first of these that there is, in lower case. It is not taken."""
        value = next((self._left[name] for name in names if name in self._left), "")
        return str(value).strip().lower()

    def take(self, *names: str) -> Any:
        """The value under any of these spellings. They must not disagree."""
        values = [self._left.pop(name) for name in names if name in self._left]
        filled = [value for value in values if not is_empty(value)] or values
        if any(value != filled[0] for value in filled[1:]):
            raise self.error(
                names[0], f"a message has different values under {' and '.join(names)}. Keep one"
            )
        return filled[0] if filled else None

    def text(self, *names: str) -> str:
        value = self.take(*names)
        if isinstance(value, bool) or not isinstance(value, str | int | float | None):
            raise self.error(names[0], f"a message's `{names[0]}` is not text")
        return "" if value is None else str(value)

    def inner(self, record: Any, path: str) -> "Fields":
        return Fields(record, f"{self.place}.{path}", self.ignored)

    def error(self, name: str, cause: str) -> MessageError:
        return MessageError(f"{self.place}.{name}", cause)

    def require_all_taken(self) -> None:
        for name, value in self._left.items():
            if name not in HARMLESS and name not in self.ignored and not is_empty(value):
                raise UnknownFieldError(self.place, name)


def is_empty(value: Any) -> bool:
    return value is None or value in ("", [], {})


def as_switch(value: Any) -> bool | None:
    """In any of its usual spellings. None for a value that is neither on nor off."""
    text = str(value).strip().lower()
    if text in YES:
        return True
    return False if text in NO else None
