"""The grammar of tool calls, read from how the chat template writes calls with marks for names and values."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cero.chat.formats import Format, any_of, json_value, optional, repeated, sequence, text_without
from cero.chat.json_schema import followed, kinds_of, properties_of
from cero.chat.message import ToolCall
from cero.chat.renderer import Renderer
from cero.errors import UserError

NAME, FIRST, SECOND, TEXT = "markname", "markfirst", "marksecond", "marktext"
NUMBERS = {FIRST: 1111, SECOND: 2222}
AS_JSON = re.compile(rf'\{{\s*"{FIRST}":\s*1111,\s*"{SECOND}":\s*2222\s*\}}')
MARKER = re.compile(r"<[^<>\s]+>|\[[A-Z_]+\]")
CLOSER = re.compile(r"<[^<>\n]+>")
QUOTES = ("'", '"')
NAME_OF_AN_ARGUMENT: Format = {"type": "regex", "pattern": "[A-Za-z_][A-Za-z0-9_.-]*"}


class CallGrammar:
    """A turn of calls is `opening`, a call, any further ones each after `between`, and `ending`."""

    def __init__(self, renderer: Renderer) -> None:
        one = renderer.written_calls([ToolCall(NAME, NUMBERS)])
        if one.count(NAME) != 1 or "2222" not in one:
            raise UserError(
                f"{renderer.template.name} writes calls in a way that no grammar is known for. Set "
                "environment.calls=plain, or leave out tool_choice, strict and parallel_tool_calls"
            )
        self._opening, _, after_the_name = one.partition(NAME)
        tail = one.partition("2222")[2]
        self._between: str | None = None
        self._ending = ""
        try:
            two = renderer.written_calls([ToolCall(NAME, NUMBERS)] * 2)
        except UserError:  # it writes only one call in a turn
            two = one
        if two.count(NAME) == 2:
            middle = two.partition("2222")[2].partition(NAME)[0]
            shared = max(n for n in range(len(tail) + 1) if middle.startswith(tail[:n]))
            self._between, self._ending = middle[shared:], tail[shared:]

        def from_the_name(arguments: dict[str, Any]) -> str:
            written = renderer.written_calls([ToolCall(NAME, arguments)])
            return written.partition(NAME)[2].removesuffix(self._ending)

        call = after_the_name.removesuffix(self._ending)
        self._arguments: JsonArguments | ListedArguments
        if AS_JSON.search(call):
            self._arguments = JsonArguments(call)
        else:
            self._arguments = ListedArguments(call, from_the_name)
        self._after_the_name = call[:1]

    def openings(self, names: Sequence[str]) -> list[str]:
        """The strings with which a call begins, and which the words before it therefore lack."""
        marker = MARKER.match(self._opening.lstrip())
        if marker:
            return [marker[0]]
        return [f"{self._opening}{name}{self._after_the_name}" for name in names]

    def calls(self, schemas: Mapping[str, dict[str, Any] | None], only_one: bool) -> Format:
        """By each tool's name, the schema of its arguments, or None where any will do."""
        call = any_of([sequence(name, self._arguments.fitting(schema)) for name, schema in schemas.items()])
        if only_one or self._between is None:
            return sequence(self._opening, call, self._ending)
        return sequence(self._opening, call, repeated(sequence(self._between, call)), self._ending)


class JsonArguments:
    def __init__(self, with_numbers: str) -> None:
        self._head, self._tail = AS_JSON.split(with_numbers)

    def fitting(self, schema: dict[str, Any] | None) -> Format:
        return sequence(self._head, json_value(schema or {"type": "object"}), self._tail)


class ListedArguments:
    """Each by its name, as in XML tags or a Python call. The texts are what follows a call's name."""

    def __init__(self, with_numbers: str, written: Callable[[dict[str, Any]], str]) -> None:
        self._head, self._equals, self._separator, _, self._tail = re.split(
            f"{FIRST}|1111|{SECOND}|2222", with_numbers
        )
        _, self._before_text, after_text = re.split(f"{FIRST}|{TEXT}", written({FIRST: TEXT}))
        self._after_text = after_text.removesuffix(self._tail)
        self._without_any = written({})
        # Some templates write these as Python does.
        self._constants = {
            kind: [self._equals + repr(value) for value in values if repr(value) in written({FIRST: value})]
            for kind, values in {"boolean": (True, False), "null": (None,)}.items()
        }

    def fitting(self, schema: dict[str, Any] | None) -> Format:
        if schema is None or (not properties_of(schema) and schema.get("additionalProperties")):
            pair = sequence(NAME_OF_AN_ARGUMENT, self._value({}, {}))
            some = sequence(self._head, pair, repeated(sequence(self._separator, pair)), self._tail)
            return any_of([self._without_any, some])
        return any_of([self._listed(each, schema) for each in _choices(schema, schema)])

    def _listed(self, shape: dict[str, Any], whole: dict[str, Any]) -> Format:
        """In the schema's order. Any argument up to the first required one may come first."""
        pairs = {name: sequence(name, self._value(own, whole)) for name, own in properties_of(shape).items()}
        needed, names, ways = shape.get("required") or (), list(pairs), list[Format | str]()
        further = {name: sequence(self._separator, pair) for name, pair in pairs.items()}
        for place, first in enumerate(names):
            rest = [
                further[name] if name in needed else optional(further[name]) for name in names[place + 1 :]
            ]
            ways.append(sequence(self._head, pairs[first], *rest, self._tail))
            if first in needed:
                return any_of(ways)
        return any_of([self._without_any, *ways])

    def _value(self, shape: Any, whole: dict[str, Any]) -> Format:
        """With what stands between it and its name."""
        return any_of([way for choice in _choices(shape, whole) for way in self._spellings(choice, whole)])

    def _spellings(self, own: dict[str, Any], whole: dict[str, Any]) -> list[Format | str]:
        kinds = set(kinds_of(own, whole))
        listed = [own["const"]] if "const" in own else own.get("enum") or []
        definitions = {key: whole[key] for key in ("$defs", "definitions") if key in whole}
        ways: list[Format | str] = []
        # Where text stands in plain quotes, JSON's escapes are read too.
        if self._after_text in QUOTES or kinds != {"string"}:
            ways.append(sequence(self._equals, json_value(definitions | own)))
        if not listed:
            ways += [
                text for kind in sorted(kinds or self._constants) for text in self._constants.get(kind, ())
            ]
        if self._after_text not in QUOTES and (not kinds or "string" in kinds):
            texts = [value for value in listed if isinstance(value, str)]
            closer = CLOSER.search(self._after_text + self._tail)
            text = any_of(texts) if texts else text_without(closer[0] if closer else "\n")
            ways.append(sequence(self._before_text, text, self._after_text))
        return ways


def _choices(shape: Any, whole: dict[str, Any]) -> list[dict[str, Any]]:
    own = followed(shape, whole)
    return [followed(each, whole) for each in own.get("anyOf") or own.get("oneOf") or [own]]
