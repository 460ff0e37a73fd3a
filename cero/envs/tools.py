"""A tool, and what the model is told when it calls one."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from jsonschema.exceptions import best_match
from jsonschema.validators import validator_for
from referencing import Registry
from transformers.utils import chat_template_utils

from cero.chat.json_schema import with_null_allowed
from cero.chat.message import ToolCall
from cero.envs.arguments import converted, with_own_types
from cero.envs.blame import is_unavailable
from cero.envs.observations import with_images
from cero.errors import UserError
from cero.images.store import images
from cero.user_code.caller import Caller, OverdueError, SpentError
from cero.user_code.clocks import Line

LEAST_SHARE = 64


class BadCallError(Exception):
    """The model's own mistake. It is told this message."""


class Result(NamedTuple):
    text: str  # which the model reads
    items: list[Any] | None = None  # if the tool returned a list


class Callers(NamedTuple):
    of_object: Caller  # for an environment's methods
    of_tools: Caller


@dataclass(frozen=True)
class Tool:
    schema: dict[str, Any]  # its name, description and parameters
    function: Callable[..., Any]
    limits_itself: bool = False  # then it is async, and time in its queue is not held against the model
    has_state: bool = False  # which is unknown once a call has been left behind

    @property
    def name(self) -> str:
        return self.schema["name"]

    @property
    def parameters(self) -> dict[str, Any]:
        return self.schema["parameters"].get("properties", {})

    def check(self, arguments: Mapping[str, Any]) -> None:
        if fault := best_match(self._validator.iter_errors(arguments)):
            raise BadCallError(f"{'.'.join(map(str, [self.name, *fault.absolute_path]))}: {fault.message}")

    def _nullable(self, name: str) -> bool:
        return isinstance(kind := self.parameters.get(name), dict) and bool(kind.get("nullable"))

    @cached_property
    def _validator(self) -> Any:
        shape = self.schema["parameters"]
        required = [name for name in shape.get("required", ()) if not self._nullable(name)]
        # The default registry would fetch a `$ref` from the network.
        return validator_for(shape)(with_null_allowed(shape) | {"required": required}, registry=Registry())


def schema_of(function: Any) -> dict[str, Any]:
    inner = function.func if isinstance(function, partial) else function
    name = getattr(inner, "__name__", type(inner).__name__)
    if not inspect.isroutine(function):
        raise UserError(f"the tool {name!r} is no function. Wrap it in one made with `def`.")
    try:
        schema = chat_template_utils.get_json_schema(function)["function"]
        return with_own_types(function, schema)
    except (
        chat_template_utils.DocstringParsingException,
        chat_template_utils.TypeHintParsingException,
        NameError,
    ) as error:
        raise UserError(
            f"cannot describe the tool {name!r} to the model: {error}. Give each parameter a type hint, and a line "
            "under `Args:` in the docstring."
        ) from error


async def answer(call: ToolCall, tools: Mapping[str, Tool], callers: Callers) -> Result:
    """Raises BadCallError for what the model should hear of. Any other error is the environment's."""
    if (tool := tools.get(call.name)) is None:
        raise BadCallError(f"there is no tool {call.name!r}. The tools are: {', '.join(tools)}")
    tool.check(call.arguments)
    caller = callers.of_object if tool.has_state else callers.of_tools
    if tool.limits_itself:
        return Result(await caller.call(partial(tool.function, **call.arguments), Line(), math.inf))
    try:
        arguments = converted(tool.function, call.arguments)
    except ValueError as error:
        raise BadCallError(f"{tool.name}.{error}") from error
    try:
        value = await caller(tool.function, **arguments)
    except OverdueError as error:
        if tool.has_state:
            raise
        raise BadCallError(str(error)) from error
    except (BadCallError, SpentError):
        raise
    except Exception as error:
        if is_unavailable(error):
            raise
        raise BadCallError(f"{type(error).__name__}: {error}") from error
    seen = with_images(value)  # a broken image is the tool's fault, not the model's
    return Result(seen) if seen else Result(str(value), value if isinstance(value, list) else None)


def shortened(text: str, most: int) -> str:
    """Its images stay, and its texts share the characters."""
    if len(text) <= most:
        return text
    pieces = images().split(text)
    texts = sum(isinstance(piece, str) for piece in pieces)
    if texts < len(pieces):
        share = max(LEAST_SHARE, most // max(1, texts))
        return "".join(shortened(piece, share) if isinstance(piece, str) else piece.mark for piece in pieces)
    note = " [… shortened …] "
    half = (most - len(note)) // 2
    return text[:half] + note + text[-half:]
