"""A run's own copy of its training prompts."""

import base64
import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pyarrow as pa

from cero.chat.message import Message, as_dicts
from cero.chat.tools import read_tools
from cero.config import Config
from cero.data.files import BATCH_ROWS
from cero.data.sources import source_files, train_sources
from cero.records import Problem, Prompt, SourceRow
from cero.runs.folder import STORED_PROMPTS, RunFolder
from cero.runs.identity import data_digest
from cero.runs.stored_inputs import (
    changed_options,
    file_digests,
    label_of,
    read_copy,
    rendering_of,
    write_copy,
)
from cero.task import Tasks
from cero.user_code.python_types import with_types_noted, with_types_restored

ARROW = "__arrow__"  # marks a cell that JSON cannot hold, such as a Parquet file's date or decimal


def stored_prompts(config: Config, tasks: Tasks, folder: RunFolder, digest: str) -> list[Prompt]:
    """None unless the copy still applies. `digest` is that of the prompts with which the run began."""
    copy = read_copy(folder, STORED_PROMPTS)
    return prompts_in(copy[1]) if copy and copy[0] == _label(config, tasks, digest) else []


def store_prompts(config: Config, tasks: Tasks, folder: RunFolder, prompts: Sequence[Prompt]) -> None:
    """For the prompts that `reconcile` has accepted. It writes only if the folder lacks them."""
    if not prompts:
        return
    label, copy = _label(config, tasks, data_digest(prompts)), read_copy(folder, STORED_PROMPTS)
    if copy and copy[0] == label:
        return
    columns = {
        "token_ids": pa.array([prompt.token_ids for prompt in prompts], pa.large_list(pa.int32())),
        "record": pa.array(map(_record, prompts), pa.large_string()),
    }
    write_copy(folder, STORED_PROMPTS, label, columns)


def prompts_in(table: Any) -> list[Prompt]:
    return [_prompt(**row) for batch in table.to_batches(BATCH_ROWS) for row in batch.to_pylist()]


def _label(config: Config, tasks: Tasks, digest: str) -> str:
    made_from: list[Any] = [digest, {name: task.column for name, task in config.tasks.items()}]
    for task in tasks.values():
        made_from.append(rendering_of(task.config, task.renderer))
        for name, source in train_sources(task.config.data).items():
            content = file_digests(source_files(source)) or source.location
            made_from.append([name, content, changed_options(source.options)])
    return label_of(made_from)


def _record(prompt: Prompt) -> str:
    def parts(record: Any) -> dict[str, Any]:
        return {field.name: getattr(record, field.name) for field in fields(record)}

    problem = parts(prompt.problem) | {"row": prompt.problem.row and parts(prompt.problem.row)}
    record = parts(prompt) | {"problem": problem, "messages": as_dicts(prompt.messages)}
    del record["token_ids"]
    return json.dumps(with_types_noted(record), default=_packed)


def _prompt(token_ids: list[int], record: str) -> Prompt:
    parts = with_types_restored(json.loads(record, object_hook=_unpacked))
    problem = parts.pop("problem")
    row = problem["row"] and SourceRow(**problem["row"])
    messages, tools = tuple(map(Message.from_dict, parts["messages"])), read_tools(parts["tools"])
    return Prompt(Problem(**problem | {"row": row}), token_ids, parts["opens_thinking"], messages, tools)


def _packed(cell: Any) -> dict[str, str]:
    table, sink = pa.table({"cell": [cell]}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return {ARROW: base64.b64encode(sink.getvalue()).decode()}


def _unpacked(value: dict[str, Any]) -> Any:
    if value.keys() != {ARROW}:
        return value
    return pa.ipc.open_stream(base64.b64decode(value[ARROW])).read_all()["cell"][0].as_py()
