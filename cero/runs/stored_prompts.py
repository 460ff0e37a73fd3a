"""A run's own copy of its training prompts, and how to tell that it still applies.

Beside the prompts lies a digest of what they were made from: the sources' bytes, the settings, the tokenizer and the
tools. No rule of reading enters it. While it holds, the user has changed nothing, and the copy is used whatever this
release would read. Otherwise the data is read anew, and `reconcile` refuses the run if that gives other prompts.
"""

import base64
import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cero.compat.readings import older_prompts, with_date
from cero.compat.released_reading import PROMPTS, RELEASED, options_as_released, rules_of, with_begun_settings
from cero.config import Config
from cero.config.data import SourceOptions
from cero.data.files import BATCH_ROWS
from cero.data.rules import Rules
from cero.data.sources import Source, eval_sources, source_files, train_sources
from cero.errors import UserError
from cero.models.source import open_model
from cero.records import Problem, Prompt, SourceRow, ToolOffer
from cero.runs.folder import INPUTS, RunFolder
from cero.runs.identity import data_digest, saved_identity
from cero.user_code.python_types import with_types_noted, with_types_restored

STORE = f"{INPUTS}/prompt_tokens.parquet"
ARROW = "__arrow__"  # marks a cell that JSON cannot hold, such as a Parquet file's date or decimal
Offers = Mapping[str, ToolOffer | None]  # by task
PROBE = "Größe: 12345 + x²,\n\n  isn't it?"  # shows how a tokenizer splits and normalises
logger = logging.getLogger("cero")


@dataclass(frozen=True)
class Begun:
    prompts: Sequence[Prompt] = ()  # none if the data is to be read
    date: str | None = None  # that they show, and so must the run's evaluations and episodes

    def dated(self, config: Config) -> Config:
        return with_date(config, self.date) if self.date and not config.data.date else config


def begun_prompts(
    config: Config, folder: RunFolder, before: Mapping[str, Any] | None, offers: Offers
) -> Begun:
    """`before` is the identity of the run that goes on."""
    if before is None or not before["facts"]["prompts"]:
        return Begun()
    began = before["config"]["data"].get("date")
    date = config.data.date or began
    tokenizer = open_model(config.model).tokenizer
    label = _label(config, tokenizer, offers, before["facts"]["data_digest"], rules_of(PROMPTS, before))
    if date == began and (table := _stored(folder, label)):
        prompts = [_prompt(**row) for batch in table.to_batches(BATCH_ROWS) for row in batch.to_pylist()]
        logger.info("The run goes on with the %s prompts that it has stored.", f"{len(prompts):,}")
        return Begun(prompts, date)
    if older := older_prompts(Begun(date=date).dated(config), folder, before, tokenizer, offers.get("")):
        logger.info(
            "An earlier release began this run, so it goes on with its %s prompts as they were read then.",
            f"{len(older[0]):,}",
        )
        return Begun(*older)
    return Begun(date=date)


def store_prompts(
    config: Config, folder: RunFolder, prompts: Sequence[Prompt], tokenizer: Any, offers: Offers
) -> None:
    """For the prompts that `reconcile` has accepted. It writes only if the folder lacks them."""
    if not prompts:
        return
    before = saved_identity(folder)
    config = with_begun_settings(config, before)
    label = _label(config, tokenizer, offers, data_digest(prompts), rules_of(PROMPTS, before))
    if _stored(folder, label):
        return
    columns = {
        "token_ids": pa.array([prompt.token_ids for prompt in prompts], pa.large_list(pa.int32())),
        "record": pa.array(map(_record, prompts), pa.large_string()),
    }
    sink = pa.BufferOutputStream()
    table = pa.table(columns, metadata={"made_from": label})
    pq.write_table(table, sink, compression="zstd", write_page_checksum=True)
    folder.write(STORE, sink.getvalue().to_pybytes())


def _label(config: Config, tokenizer: Any, offers: Offers, digest: str, rules: Rules) -> str:
    labels = {
        name: _task_label(own, tokenizer, offers[name], digest, rules)
        for name, own in config.by_task().items()
    }
    stated = {name: [labels[name], task.column, task.data.get("date")] for name, task in config.tasks.items()}
    return hashlib.sha256(json.dumps(stated).encode()).hexdigest() if stated else labels[""]


def _task_label(config: Config, tokenizer: Any, offer: ToolOffer | None, digest: str, rules: Rules) -> str:
    """Settings at their defaults are left out, so that a later release may add more."""
    reward = config.reward
    # A run now remembers what it dropped as overlap, so its evaluation sets may change.
    evals = eval_sources(config.eval.sets) if rules is RELEASED and config.data.drop_eval_overlap else {}
    made_from = [
        digest,
        {name: _content(source, rules) for name, source in train_sources(config.data).items()},
        [_content(source, rules) for source in evals.values()],
        _settings(config.data, rules),
        [reward.answer_format, reward.uses_math, reward.uses_own, bool(reward.functions)],
        config.teacher_leads_throughout,  # which needs no golds
        [config.environment.opens_episodes, config.environment.reads_rows],
        offer and [offer.schemas, offer.notice],
        [sorted(tokenizer.get_vocab().items()), tokenizer(PROBE)["input_ids"]],
        [tokenizer.chat_template, tokenizer.bos_token, tokenizer.eos_token],
    ]
    return hashlib.sha256(json.dumps(made_from, default=str).encode()).hexdigest()


def _settings(options: SourceOptions, rules: Rules) -> dict[str, Any]:
    if rules is RELEASED:
        return options_as_released(options)
    return options.model_dump(exclude_defaults=True, exclude={"train", "date", "drop_eval_overlap"})


def _content(source: Source, rules: Rules) -> list[Any]:
    """The same wherever its files lie."""
    digests = []
    for path in source_files(replace(source, rules=rules)):
        try:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise UserError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    return [
        digests or source.location,
        _settings(source.options, rules),
    ]


def _stored(folder: RunFolder, label: str) -> Any:
    """The table, if there is a whole one with this label."""
    try:
        with pq.ParquetFile(folder / STORE, page_checksum_verification=True) as file:
            is_current = (file.schema_arrow.metadata or {}).get(b"made_from") == label.encode()
            return file.read() if is_current else None
    except FileNotFoundError:
        return None
    except (OSError, ValueError, pa.ArrowException) as error:
        logger.warning("%s is damaged (%s), so it is made again from the data.", folder / STORE, error)
        return None


def _record(prompt: Prompt) -> str:
    def parts(record: Any) -> dict[str, Any]:
        return {field.name: getattr(record, field.name) for field in fields(record)}

    problem = parts(prompt.problem) | {"row": prompt.problem.row and parts(prompt.problem.row)}
    record = parts(prompt) | {"problem": problem}
    del record["token_ids"]
    return json.dumps(with_types_noted(record), default=_packed)


def _prompt(token_ids: list[int], record: str) -> Prompt:
    parts = with_types_restored(json.loads(record, object_hook=_unpacked))
    problem = parts.pop("problem")
    row = problem["row"] and SourceRow(**problem["row"])
    return Prompt(Problem(**problem | {"row": row}), token_ids, **parts)


def _packed(cell: Any) -> dict[str, str]:
    table, sink = pa.table({"cell": [cell]}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return {ARROW: base64.b64encode(sink.getvalue()).decode()}


def _unpacked(value: dict[str, Any]) -> Any:
    if value.keys() != {ARROW}:
        return value
    return pa.ipc.open_stream(base64.b64decode(value[ARROW])).read_all()["cell"][0].as_py()
