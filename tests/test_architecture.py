"""The import rule of docs/reference/architecture.md."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.commands import ROOT

# A module may import from its own part and from the layers before its own. It belongs to the longest name that fits.
LAYERS = [
    {"errors", "sums", "garbage", "packed", "chat.message"},
    {"records", "credentials", "images"},
    {"console", "distributed", "runs.folder"},
    {"user_code", "config"},
    {"builtin_tasks"},
    {"models", "grading", "evaluation"},
    {"chat"},
    {"runs.migration.successes"},
    {"data"},
    {"allocation", "envs", "reward", "learner"},
    {"task"},
    {"rollout"},
    {"batch"},
    {"runs"},
    {"report"},
    {"training"},
    {"cli"},
    {"__init__", "__main__"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def part_of(module):
    return max((name for name in DEPTH if f"{module}.".startswith(f"cero.{name}.")), key=len)


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("cero.") and name != "cero.__version__")


def test_imports_point_one_way():
    wrong = []
    for path in (ROOT / "cero").rglob("*.py"):
        own = part_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        others = map(part_of, imported_names(path))
        wrong += [(path.name, other) for other in others if other != own and DEPTH[other] >= DEPTH[own]]
    assert wrong == []


def test_no_modules_import_one_another_in_a_circle():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "cero").rglob("*.py")}
    imports = {
        module: {part for name in imported_names(path) for part in (name, name.rpartition(".")[0])} & {*paths}
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(imports).static_order()) == set(paths)


@pytest.mark.parametrize(
    "command", ["train", "eval", "data", "grade", "simulate", "report", "export", "doctor"]
)
def test_help_loads_no_heavy_library(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cero", command, "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert f"usage: cero {command}" in done.stdout
    assert "argparse" in loaded
    assert not loaded & {"torch", "transformers", "vllm", "datasets", "matplotlib", "sympy"}
