"""The grammar of tool calls, read from how the chat template writes calls with marks for names and values."""

import re
from collections.abc import Mapping, Sequence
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
            self._arguments = ListedArguments(call, from_the_name({FIRST: TEXT}), from_the_name({}))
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

    def __init__(self, with_numbers: str, with_text: str, without_any: str) -> None:
        self._head, self._equals, self._separator, _, self._tail = re.split(
            f"{FIRST}|1111|{SECOND}|2222", with_numbers
        )
        _, self._before_text, after_text = re.split(f"{FIRST}|{TEXT}", with_text)
        self._after_text = after_text.removesuffix(self._tail)
        self._without_any = without_any

    def fitting(self, schema: dict[str, Any] | None) -> Format:
        if schema is None:
            pair = sequence(NAME_OF_AN_ARGUMENT, self._value({}, {}))
            some = sequence(self._head, pair, repeated(sequence(self._separator, pair)), self._tail)
            return any_of([self._without_any, some])
        pairs = {
            name: sequence(name, self._value(own, schema)) for name, own in properties_of(schema).items()
        }
        needed = followed(schema, schema).get("required") or ()
        required = [pair for name, pair in pairs.items() if name in needed]
        others = [pair for name, pair in pairs.items() if name not in needed]
        if required:
            return self._listed(required, others)
        return any_of(
            [self._without_any, *(self._listed([pair], others[n + 1 :]) for n, pair in enumerate(others))]
        )

    def _listed(self, required: Sequence[Format], others: Sequence[Format]) -> Format:
        rest = [sequence(self._separator, pair) for pair in required[1:]]
        rest += [optional(sequence(self._separator, pair)) for pair in others]
        return sequence(self._head, required[0], *rest, self._tail)

    def _value(self, shape: Any, whole: dict[str, Any]) -> Format:
        """With what stands between it and its name."""
        own, kinds = followed(shape, whole), set(kinds_of(shape, whole))
        definitions = {key: whole[key] for key in ("$defs", "definitions") if key in whole}
        as_json = sequence(self._equals, json_value(definitions | own))
        # Where text stands in plain quotes, JSON's escapes are read too.
        if self._after_text in QUOTES or (kinds and "string" not in kinds):
            return as_json
        listed = [own["const"]] if "const" in own else own.get("enum") or []
        texts = [value for value in listed if isinstance(value, str)]
        closer = MARKER.search(self._after_text + self._tail)
        text = any_of(texts) if texts else text_without(closer[0] if closer else "\n")
        as_text = sequence(self._before_text, text, self._after_text)
        return as_text if kinds == {"string"} else any_of([as_text, as_json])
