"""What stands between a call's markers, in each family's syntax. An ill-formed call raises ValueError."""

import ast
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from cero.chat.json_schema import properties_of

Tools = Mapping[str, Mapping[str, Any]]  # the schema of each tool's parameters, by its name
Found = list[Any]  # if all is well, each is a dict with a name and arguments

JSON_STRING = r'"(?:\\.|[^"\\\n])*"'
STRING = rf"{JSON_STRING}|'(?:\\.|[^'\\\n])*'"
JSON_CONSTANTS = {"true": True, "false": False, "null": None}
GEMMA_PART = re.compile(
    rf'<\|"\|>(?P<text>.*?)<\|"\|>|{JSON_STRING}|(?<=[{{,])(?P<key>[^{{}}\[\],:"<]+):|(?P<none>\bNone\b)',
    re.DOTALL,
)
DSML = "｜DSML｜ ?"


def json_object(body: str, _: Tools) -> Found:
    return [json.loads(body)]


def xml_parameters(body: str, _: Tools) -> Found:
    """A value stands on lines of its own. All other space in it is the value's."""
    function = _whole(r"<function=([^>\n]+)>(.*)</function>", body)
    pairs = _each(r"<parameter=([^>\n]+)>\n?(.*?)\n?</parameter>", function[2], "<parameter=")
    return [_found(function[1], {pair[1]: pair[2] for pair in pairs})]


def keys_and_values(body: str, _: Tools) -> Found:
    function = _whole(r"([^\s<{]+)(.*)", body)
    pairs = _each(r"<arg_key>([^<]+)</arg_key>\s*<arg_value>(.*?)</arg_value>", function[2], "<arg_key>")
    return [_found(function[1], {pair[1].strip(): pair[2] for pair in pairs})]


def dsml(body: str, _: Tools) -> Found:
    parameter = rf'<{DSML}parameter name="([^"]+)" string="(true|false)">(.*?)</{DSML}parameter>'
    return [
        _found(
            name,
            {
                p[1]: p[3] if p[2] == "true" else json.loads(p[3])
                for p in _each(parameter, inside, "<｜DSML｜")
            },
        )
        for name, inside in map(
            re.Match.groups, _each(rf'<{DSML}invoke name="([^"]+)">(.*?)</{DSML}invoke>', body)
        )
    ]


def deepseek(body: str, _: Tools) -> Found:
    """V3 and R1 fence the arguments, and V3.1 does not."""
    fenced, bare = r"function<｜tool▁sep｜>(\S+)\s*```json(.*)```", r"(\S+)<｜tool▁sep｜>(.*)"
    insides = [call[1] for call in _each("<｜tool▁call▁begin｜>(.*?)<｜tool▁call▁end｜>", body)]
    calls = [_whole(fenced if inside.rstrip().endswith("```") else bare, inside) for inside in insides]
    return [_found(call[1], json.loads(call[2])) for call in calls]


def mistral(body: str, _: Tools) -> Found:
    calls = [_whole(r"([^\s\[]+)\s*\[ARGS\](.*)", call) for call in body.split("[TOOL_CALLS]")]
    return [_found(call[1], json.loads(call[2])) for call in calls]


def harmony(body: str, _: Tools) -> Found:
    call = _whole(r"[^{]*?\bto=(?:functions\.)?([^\s<]+).*?<\|message\|>(.*)", body)
    return [_found(call[1], json.loads(call[2]))]


def gemma(body: str, _: Tools) -> Found:
    def as_json(part: re.Match[str]) -> str:
        if part["text"] is not None:
            return json.dumps(part["text"])
        return json.dumps(part["key"].strip()) + ":" if part["key"] else "null" if part["none"] else part[0]

    call = _whole(r"call:([^\s{]+)(.*)", body)
    return [_found(call[1], json.loads(GEMMA_PART.sub(as_json, call[2])))]


def bare_json(body: str, _: Tools) -> Found:
    """Objects with a semicolon or only space between them."""
    found, rest = [], body.strip()
    while rest:
        call, end = json.JSONDecoder().raw_decode(rest)
        if isinstance(call, dict) and "parameters" in call:
            call = _found(call.get("name"), call["parameters"])
        found.append(call)
        rest = rest[end:].lstrip().removeprefix(";").lstrip()
    return found


def python_calls(body: str, tools: Tools, unescaped: bool = False) -> Found:
    """`f(a=1)`, one a line or in a list. Python's own parser would refuse names such as `get-time` and `from`."""
    found, rest = [], body.strip()
    rest = rest[1:-1].strip() if rest.startswith("[") and rest.endswith("]") else rest
    while rest:
        call, rest = _taken(r"([^\s(),\[\]]+)\(\s*", rest)
        arguments = {}
        while not rest.startswith(")"):
            key, rest = _taken(r"([^\s(),='\"]+)\s*=\s*", rest)
            try:
                arguments[key], rest = _python_value(rest)
            except ValueError:
                if not unescaped:
                    raise
                arguments[key], rest = _unescaped_text(rest, call, tools)
            rest = rest.removeprefix(",").lstrip()
        found.append(_found(call, arguments))
        rest = rest[1:].lstrip().removeprefix(",").lstrip()
    return found


def literal(text: str) -> Any:
    """A value in JSON, in Python or in a mixture of them. Nothing is run."""
    with suppress(ValueError):
        return json.loads(text)
    try:
        value = ast.literal_eval(_JsonConstants().visit(ast.parse(text.strip(), mode="eval")))
        return json.loads(json.dumps(value))  # a set or an ellipsis could not be stored
    except (SyntaxError, ValueError, TypeError, MemoryError):
        raise ValueError(f"{text!r:.60} is no literal") from None


class _JsonConstants(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(JSON_CONSTANTS[node.id]) if node.id in JSON_CONSTANTS else node


def _python_value(text: str) -> tuple[Any, str]:
    """The first value, and what follows it."""
    depth = 0
    for mark in re.finditer(rf"[()\[\]{{}},]|'''.*?'''|\"\"\".*?\"\"\"|{STRING}", text, re.DOTALL):
        if not depth and mark[0] in ",)":
            return literal(text[: mark.start()]), text[mark.start() :]
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
    raise ValueError("a bracket is not closed")


def _unescaped_text(text: str, tool: str, tools: Tools) -> tuple[str, str]:
    """It ends at the first quote after which the tool's next parameter, another call or nothing follows."""
    keys, names = ("|".join(map(re.escape, each)) for each in (properties_of(tools.get(tool, {})), tools))
    value = re.match(rf"(['\"])(.*?)\1(?=, (?:{keys})=|\), (?:{names})\(|\)\Z)", text, re.DOTALL)
    if not value:
        raise ValueError(f"{text!r:.60} is no literal")
    return value[2], text[value.end() :]


def _found(name: Any, arguments: Any) -> dict[str, Any]:
    return {"name": name, "arguments": arguments}


def _whole(pattern: str, text: str) -> re.Match[str]:
    if not (found := re.fullmatch(pattern, text.strip(), re.DOTALL)):
        raise _unexpected(text)
    return found


def _taken(pattern: str, text: str) -> tuple[str, str]:
    if not (found := re.match(pattern, text)):
        raise _unexpected(text)
    return found[1], text[found.end() :]


def _each(pattern: str, text: str, next_one: str = "") -> Iterator[re.Match[str]]:
    """Nothing but space may stand between them. One that is not closed must not swallow the `next_one`."""
    while text := text.lstrip():
        found = re.match(pattern, text, re.DOTALL)
        if not found or (next_one and found[0].count(next_one) > 1):
            raise _unexpected(text)
        yield found
        text = text[found.end() :]


def _unexpected(text: str) -> ValueError:
    return ValueError(f"it is ill-formed at {text.strip()!r:.60}")
