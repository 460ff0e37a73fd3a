"""YAML 1.2, where `1e-6` is a number, `no` is a word and a repeated key is an error."""

import io
import re
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.representer import SafeRepresenter

from cero.errors import UserError

DECIMAL = re.compile(r"[-+]?(0|[1-9][0-9_]*)")
MAX_DEPTH = 100
MAX_CHARACTERS = 1 << 20  # with every alias written out
TOO_LARGE = f"with its aliases written out it is over the limit of {MAX_CHARACTERS:,} characters; use fewer"
TOO_DEEP = (
    f"it nests deeper than the limit of {MAX_DEPTH} levels; flatten it, and put no alias in its own anchor"
)


class _Constructor(SafeConstructor):
    """A date, or a code such as 007, stays as it is written."""

    def text(self, node: Any) -> str:
        return str(node.value)

    def decimal(self, node: Any) -> int | str:
        return int(node.value.replace("_", "")) if DECIMAL.fullmatch(node.value) else self.text(node)


_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.decimal)
_Constructor.add_constructor("tag:yaml.org,2002:timestamp", _Constructor.text)
_Constructor.add_constructor("tag:yaml.org,2002:value", _Constructor.text)  # a lone =


class _Representer(SafeRepresenter):
    def text(self, text: str) -> Any:
        """Outside double quotes, U+0085 would be read back as a line break."""
        return self.represent_scalar("tag:yaml.org,2002:str", text, '"' if "\x85" in text else None)


_Representer.add_representer(str, _Representer.text)


def parse_yaml(text: str, source: str) -> Any:
    reader = YAML(typ="safe", pure=True)
    reader.Constructor = _Constructor
    try:
        _require_small(reader.compose(text))
        return reader.load(text)
    except MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UserError(
            f"{source}{where}: {_problem(error)}."
        ) from None  # the error quotes the line's values
    except RecursionError:
        raise UserError(f"{source}: {TOO_DEEP}.") from None
    except (YAMLError, ValueError, TypeError) as error:
        raise UserError(f"{source} is not YAML ({error}). Check that it is the right file.") from error


def dump_yaml(values: dict[str, Any]) -> str:
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.Representer = _Representer
    writer.default_flow_style = False
    writer.width = MAX_CHARACTERS  # folding a line after a backslash would add a space to the text
    writer.representer.sort_base_mapping_type_on_output = False
    writer.dump(values, text)
    return text.getvalue()


def _problem(error: MarkedYAMLError) -> str:
    if "'\\t'" in error.problem:
        return "YAML does not allow a tab here; use spaces"
    return str(error.problem)


def _require_small(root: Any) -> None:
    """Aliases of aliases multiply, so this stops at the limit and never writes them all out."""
    characters, waiting = 0, [(root, 0)] if root else []
    while waiting:
        node, depth = waiting.pop()
        characters += 1 + len(node.value)
        if depth > MAX_DEPTH:
            raise MarkedYAMLError(problem=TOO_DEEP, problem_mark=node.start_mark)
        if characters > MAX_CHARACTERS:
            raise MarkedYAMLError(problem=TOO_LARGE)
        if node.id == "sequence":
            waiting += [(item, depth + 1) for item in node.value]
        elif node.id == "mapping":
            _require_distinct_keys(node)
            waiting += [(part, depth + 1) for pair in node.value for part in pair]


def _require_distinct_keys(mapping: Any) -> None:
    """The library's own check passes over a mapping that merges another."""
    lines: dict[str, int] = {}
    for key in (key for key, _ in mapping.value if key.id == "scalar"):
        if key.value in lines:
            problem = f"the key {key.value!r} is already on line {lines[key.value]}; keep one of them"
            raise MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        lines[key.value] = key.start_mark.line + 1
