"""YAML as people write it: `1e-6` is a number, `no` is a word, and a repeated key is an error."""

import re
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


class _Loader(yaml.SafeLoader):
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
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{source} is not YAML ({error}). Check that it is the right file.") from error


def dump_yaml(values: dict[str, Any]) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
