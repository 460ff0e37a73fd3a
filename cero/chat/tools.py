"""Tools as the model hears of them: their schemas, and how a prompt offers them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cero.chat.json_schema import properties_of
from cero.chat.message import Message
from cero.packed import decoded

Schema = dict[str, Any]  # a function's name, description and parameters
# Stands for real tools, where only a template's habits matter.
ANY_TOOL: Schema = {
    "name": "probe",
    "description": "Works.",
    "parameters": {"type": "object", "properties": {}},
}


@dataclass(frozen=True, slots=True)
class ToolOffer:
    """How a prompt tells of the tools: by `schemas` for the chat template, or by a `notice` in the system message."""

    schemas: tuple[dict[str, Any], ...] = ()
    notice: str = ""


def read_tools(value: Any) -> tuple[Schema, ...]:
    """From OpenAI's nested or flat form, or from Anthropic's. Raises ValueError for anything else."""
    value = decoded(value) or []
    schemas = []
    for item in map(decoded, value if isinstance(value, list | tuple) else [value]):
        function = item.get("function", item) if isinstance(item, dict) else None
        if not (isinstance(function, dict) and isinstance(function.get("name"), str)):
            raise ValueError("`tools` is no list of JSON schemas that each have a `name`")
        schema = {}
        for key, inner in function.items():
            if key in ("parameters", "input_schema", "inputSchema"):
                schema["parameters"] = decoded(inner)
            elif key != "type":
                schema[key] = inner
        schemas.append(schema)
    return tuple(schemas)


def in_openais_form(schemas: Sequence[Schema]) -> list[dict[str, Any]]:
    return [{"type": "function", "function": schema} for schema in schemas]


def parameters_by_name(schemas: Sequence[Schema]) -> dict[str, Mapping[str, Any]]:
    return {schema["name"]: schema.get("parameters") or {} for schema in schemas}


def are_described(schemas: Sequence[Schema], messages: Sequence[Message]) -> bool:
    """Whether the system message has the schemas of these tools already, so that a template would write them twice."""
    system = "".join(message.content for message in messages if message.role == "system")
    for schema in schemas:
        description = str(schema.get("description") or json.dumps(schema["name"]))
        spellings = (
            description,
            json.dumps(description)[1:-1],
            json.dumps(description, ensure_ascii=False)[1:-1],
        )
        names = [schema["name"], *map(json.dumps, properties_of(schema.get("parameters") or {}))]
        if not all(name in system.replace("'", '"') for name in names) or not any(
            spelling in system for spelling in spellings
        ):
            return False
    return True


def offer_of(schemas: Sequence[Schema], calls: str) -> ToolOffer:
    """`calls` is a value of `environment.calls`."""
    if not schemas or calls == "template":
        return ToolOffer(tuple(in_openais_form(schemas)))
    if calls == "listed":
        lines = ["You can call these tools, with arguments in JSON."]
        lines += [json.dumps(schema, ensure_ascii=False) for schema in schemas]
    else:
        lines = ["Call a tool by writing only its call."]
        lines += map(_signature, schemas)
    return ToolOffer(notice="\n".join(lines))


def _signature(schema: Schema) -> str:
    parameters = ", ".join(properties_of(schema.get("parameters") or {}))
    description = " ".join((schema.get("description") or "").split())
    return f"{schema['name']}({parameters}): {description}"
