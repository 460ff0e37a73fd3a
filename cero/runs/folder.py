"""The files of a run, and how to write and read them without ever seeing half of one."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cero.credentials.scrubbing import scrubbed_values
from cero.errors import UserError

FORMAT_VERSION = 4

CONFIG = "config.yaml"
IDENTITY = "run.json"
SUMMARY = "summary.json"
PROMPTS = "prompts.parquet"
METRICS = "metrics.jsonl"
EVALS = "eval.jsonl"
HISTORY = "history.csv"
SAMPLES = "samples.jsonl"
SUCCESSES = "successes.jsonl"
SFT = "sft.jsonl"
EVAL_SAMPLES = "eval"
CHECKPOINTS = "checkpoints"
FINAL = "final"
ADAPTER = "adapter"
REFERENCE = "reference"
INPUTS = "inputs"
STORED_PROMPTS = f"{INPUTS}/prompt_tokens.parquet"
STORED_SFT, STORED_QUESTIONS = f"{INPUTS}/sft_tokens.parquet", f"{INPUTS}/sft_questions.parquet"
STORED_TOOLS = f"{INPUTS}/tools.json"
IMAGES = f"{INPUTS}/images"
LOGS = "logs"
START = "start"  # the evaluation before SFT. Step 0 is the model after it
JOURNALS = (METRICS, EVALS, HISTORY, SAMPLES)  # only appended to, and cut back to the checkpoint on resume
RESULTS = (
    CONFIG,
    SUMMARY,
    PROMPTS,
    *JOURNALS,
    SUCCESSES,
    SFT,
    EVAL_SAMPLES,
    CHECKPOINTS,
    FINAL,
    ADAPTER,
    REFERENCE,
)

# Keys of run.json.
CHECKPOINTED = "checkpointed"  # whether the run has ever saved a checkpoint
LOCATION = "location"  # the folder's path and inode at the run's latest start
EVAL_OVERLAP = "eval_overlap"
LENIENT = "lenient_reading"  # as in ReadingRules
MIGRATED = "migrated"  # for the migration alone


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @staticmethod
    def of(output_dir: str) -> "RunFolder":
        return RunFolder(Path(output_dir).expanduser())

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def write(self, name: str, content: str | bytes) -> None:
        target = self / name
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f"{target.name}.partial")
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        sync_to_disk(partial)
        partial.replace(target)

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value, indent=2) + "\n")

    def append(self, name: str, text: str) -> None:
        with (self / name).open("a", encoding="utf-8") as file:
            file.write(text)

    def read_json(self, name: str) -> Any:
        """None where the file is missing."""
        try:
            return json.loads((self / name).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise UserError(f"{self / name} is damaged ({error}). Restore it, or start a new run.") from error

    def read_rows(self, name: str) -> list[dict[str, Any]]:
        """A journal's whole lines: a run that is still going may have written half of the last."""
        if not (self / name).exists():
            return []
        try:
            return [json.loads(line) for line in (self / name).read_bytes().split(b"\n")[:-1] if line.strip()]
        except ValueError as error:
            raise UserError(f"{self / name} has a damaged line ({error}). Remove that line.") from error


def json_lines(rows: Iterable[Mapping[str, Any]]) -> str:
    """Every journal is written through this, so none holds a credential."""
    return "".join(json.dumps(scrubbed_values(row)) + "\n" for row in rows)


def sync_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade CERO."
        )
