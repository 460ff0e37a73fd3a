"""Dry-runs every shipped config where CERO is installed. Run it with HF_HUB_OFFLINE=1, from an empty folder.

A config that needs a download is checked as far as it can be without one, which opens its tools and rewards.
"""

import importlib
import sys
import traceback
from pathlib import Path

import yaml

from cero.config import Config
from cero.config.loading import SHIPPED_CONFIGS, load_config
from cero.distributed.variables import own_environment
from cero.training.preflight.dry_run import dry_run

# A run imports these only once it has its model, or for a key that its user adds.
IMPORTED_LATE = ("vllm", "deepspeed", "peft", "pydantic_monty", "mcp", "wandb", "tensorboard", "mlflow")


def runnable(path: Path) -> Config:
    """A built-in student's teacher is for the user to train, so the student stands in for it."""
    if "teacher" in yaml.safe_load(path.read_text()):
        student = load_config(path, ["teacher.path=any"]).model.path
        if student.startswith("builtin:"):
            return load_config(path, [f"teacher.path={student}"])
    return load_config(path)


def check(path: Path) -> str:
    config = runnable(path)
    skipped = [line for line in dry_run(config, gpus=None) if line.startswith("Skipped:")]
    if skipped and config.model.path.startswith("builtin:"):
        raise RuntimeError(f"it should need no download. {' '.join(skipped)}")
    return "ok, up to its downloads" if skipped else "ok"


@own_environment()
def main() -> int:
    paths = sorted(SHIPPED_CONFIGS.rglob("*.yaml"))
    failed = [] if paths else [f"{SHIPPED_CONFIGS}, which holds no config"]
    for path in paths:
        try:
            print(f"{path.relative_to(SHIPPED_CONFIGS)}: {check(path)}", flush=True)
        except Exception:  # noqa: BLE001 - every config gets its turn, and then this fails
            traceback.print_exc()
            failed.append(path.name)
    for name in IMPORTED_LATE:
        importlib.import_module(name)
    if failed:
        print(f"These failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
