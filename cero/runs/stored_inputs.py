"""A run's own copies of its prompts, SFT examples and tools, and how to tell that one still applies.

Beside each lies a label: a digest of what it was made from. No rule of reading enters that. While it holds, the user
has changed nothing, and the copy is used whatever this release would read. Otherwise the data is read anew, and
`reconcile` refuses the run if that gives other tokens.
"""

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cero.chat.renderer import Renderer
from cero.config import Config
from cero.config.data import SourceOptions
from cero.errors import UserError
from cero.runs.folder import STORED_TOOLS, RunFolder
from cero.task import Tasks

PROBE = "Größe: 12345 + x²,\n\n  isn't it?"  # shows how a tokenizer splits and normalises


def label_of(made_from: Any) -> str:
    return hashlib.sha256(json.dumps(made_from, default=str).encode()).hexdigest()


def file_digests(paths: Sequence[Path]) -> list[str]:
    """The same wherever the files lie."""
    digests = []
    for path in paths:
        try:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise UserError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    return digests


def changed_options(options: SourceOptions) -> dict[str, Any]:
    """Those at their defaults are left out, so that a later release may add more."""
    return options.model_dump(exclude_defaults=True, exclude={"train", "date", "drop_eval_overlap"})


def rendering_of(config: Config, renderer: Renderer) -> list[Any]:
    """What shapes a task's tokens, apart from its data."""
    reward, environment, tokenizer = config.reward, config.environment, renderer.tokenizer
    return [
        changed_options(config.data),
        config.data.date,
        [reward.answer_format, reward.uses_math, reward.uses_own, bool(reward.functions)],
        config.distils_throughout,  # which needs no golds
        [environment.opens_episodes, environment.reads_rows, environment.calls],
        renderer.tools,
        [sorted(tokenizer.get_vocab().items()), tokenizer(PROBE)["input_ids"]],
        [tokenizer.chat_template, tokenizer.bos_token, tokenizer.eos_token],
    ]


def read_copy(folder: RunFolder, name: str) -> tuple[str, Any] | None:
    """Its label and its table, if there is a whole one."""
    try:
        with pq.ParquetFile(folder / name, page_checksum_verification=True) as file:
            return (file.schema_arrow.metadata or {}).get(b"made_from", b"").decode(), file.read()
    except FileNotFoundError:
        return None
    except (OSError, ValueError, pa.ArrowException) as error:
        logging.getLogger("cero").warning(
            "%s is damaged (%s), so it is made again from the data.", folder / name, error
        )
        return None


def write_copy(folder: RunFolder, name: str, label: str, columns: Mapping[str, Any]) -> None:
    sink = pa.BufferOutputStream()
    table = pa.table(dict(columns), metadata={"made_from": label})
    pq.write_table(table, sink, compression="zstd", write_page_checksum=True)
    folder.write(name, sink.getvalue().to_pybytes())


def restore_tools(folder: RunFolder, tasks: Tasks) -> None:
    """Their descriptions are a part of the prompts, so tools that have not changed keep those that they had."""
    stored = folder.read_json(STORED_TOOLS) or {}
    for name, task in tasks.items():
        own = stored.get(name, {})
        if task.environment and own.get("made_from") == label_of(task.environment.declarations):
            task.environment.schemas = own["schemas"]


def store_tools(folder: RunFolder, tasks: Tasks) -> None:
    stored = {
        name: {"made_from": label_of(task.environment.declarations), "schemas": task.environment.schemas}
        for name, task in tasks.items()
        if task.environment and task.environment.schemas
    }
    if stored:
        folder.write_json(STORED_TOOLS, stored)
