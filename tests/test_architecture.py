"""The import rule of docs/architecture.md."""

import ast
import subprocess
import sys

import pytest

from tests.commands import ROOT

# A module may import from the layers before its own, and from its own package.
LAYERS = [
    {"errors", "records"},
    {"runtime"},
    {"config"},
    {"models"},
    {"allocation", "data", "rollout", "reward", "learner"},
    {"collection"},
    {"simulation"},
    {"report"},
    {"evaluation"},
    {"training"},
    {"cli"},
    {"__init__", "__main__"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (
            name.split(".")[1] for name in names if name.startswith("cero.") and name != "cero.__version__"
        )


def test_imports_point_one_way():
    wrong = []
    for path in (ROOT / "cero").rglob("*.py"):
        own = path.relative_to(ROOT / "cero").parts[0].removesuffix(".py")
        wrong += [
            (path.name, other)
            for other in imported_packages(path)
            if other != own and DEPTH[other] >= DEPTH[own]
        ]
    assert wrong == []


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
