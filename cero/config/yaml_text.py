"""YAML as people write it: `1e-6` is a number, `no` is a word, and a repeated key is an error."""

import re
from itertools import chain
from typing import Any

import yaml

from cero.errors import UserError

PLAIN_SCALARS = (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    ("int", r"[-+]?(0|[1-9][0-9_]*)"),
    ("float", r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[0-9]+[eE][-+]?[0-9]+"),
    ("merge", r"<<"),
)
MAX_DEPTH = 100
MAX_CHARACTERS = 1 << 20  # with every alias written out


class _Loader(yaml.SafeLoader):
    def __init__(self, stream: str) -> None:
        super().__init__(stream)
        self._open_levels = 0
        self._extents: dict[int, tuple[int, int]] = {}  # the characters and depth of each finished node

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Aliases of aliases multiply, so each node is measured once, before anything writes it out."""
        mark = self.peek_event().start_mark

        def require(holds: bool, problem: str) -> None:
            if not holds:
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)

        too_deep = f"it nests deeper than the limit of {MAX_DEPTH} levels; flatten it"
        require(self._open_levels <= MAX_DEPTH, too_deep)
        is_alias = self.check_event(yaml.AliasEvent)
        self._open_levels += 1
        node: Any = super().compose_node(parent, index)
        self._open_levels -= 1
        if is_alias:
            require(id(node) in self._extents, "an alias stands inside its own anchor; write the value out")
        else:
            self._extents[id(node)] = self._extent(node)
        characters, depth = self._extents[id(node)]
        require(depth <= MAX_DEPTH, too_deep)
        require(
            characters <= MAX_CHARACTERS,
            f"with its aliases written out it is over the limit of {MAX_CHARACTERS:,} characters; use fewer",
        )
        return node

    def _extent(self, node: yaml.Node) -> tuple[int, int]:
        if isinstance(node, yaml.ScalarNode):
            return len(node.value) + 1, 0
        parts = chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value
        inner = [self._extents[id(part)] for part in parts]
        return 1 + sum(size for size, _ in inner), 1 + max((depth for _, depth in inner), default=0)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if str(key.value) in lines:
                problem = f"the key {key.value!r} is already on line {lines[key.value]}; keep one of them"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            lines[str(key.value)] = key.start_mark.line + 1
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that PyYAML's rules or the ones here would read as something else."""


# PyYAML's own rules are YAML 1.1's, where 1e-6 is text, 010 is eight and 2026-01-01 is a date.
_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in PLAIN_SCALARS:
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)


def parse_yaml(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = error.problem or str(error)
        if "'\\t'" in problem:
            problem = "YAML does not allow a tab here; use spaces"
        raise UserError(f"{source}{where}: {problem}.") from error
    except yaml.YAMLError as error:
        raise UserError(f"{source} is not YAML ({error}). Check that it is the right file.") from error


def dump_yaml(values: dict[str, Any]) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
