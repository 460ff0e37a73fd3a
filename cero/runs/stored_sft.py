"""A run's own copy of its SFT examples."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from cero.config import Config
from cero.data.files import BATCH_ROWS
from cero.data.overlap import Question
from cero.data.sft.earlier_run import run_files
from cero.data.sft.example import SftData, SftExample
from cero.data.sft.reading import SettingsFor, sft_sources
from cero.data.sources import source_files
from cero.records import Problem, problem_id
from cero.runs.folder import STORED_QUESTIONS, STORED_SFT, RunFolder
from cero.runs.stored_inputs import (
    changed_options,
    file_digests,
    label_of,
    read_copy,
    rendering_of,
    write_copy,
)

TOKENS = pa.large_list(pa.int32())


def sft_label(config: Config, settings_for: SettingsFor, digest: str) -> str:
    made_from: list[Any] = [digest, config.sft.max_tokens, config.sft.held_out]
    for _, name, source in sft_sources(config):
        content = file_digests(run_files(source) or source_files(source)) or source.location
        made_from += [content, changed_options(source.options), rendering_of(*settings_for(name))]
    return label_of(made_from)


def stored_sft(folder: RunFolder, label: str) -> SftData | None:
    examples, questions = read_copy(folder, STORED_SFT), read_copy(folder, STORED_QUESTIONS)
    if not (examples and questions and examples[0] == questions[0] == label):
        return None
    data = SftData()
    for row in _rows(examples[1]):
        example = SftExample.of(row["prompt_ids"], row["token_ids"], json.loads(row["given"]))
        (data.held_out if row["held_out"] else data.train).append(example)
    for row in _rows(questions[1]):
        problem = Problem(problem_id(row["text"]), row["text"], row["gold"])
        data.questions.append(Question(problem, row["row"], row["system"], row["history"]))
    return data


def store_sft(folder: RunFolder, label: str, data: SftData) -> None:
    copies = (read_copy(folder, name) for name in (STORED_SFT, STORED_QUESTIONS))
    if all(copy and copy[0] == label for copy in copies):
        return
    examples, questions = [*data.train, *data.held_out], data.questions
    columns = {
        "prompt_ids": pa.array([example.prompt_ids for example in examples], TOKENS),
        "token_ids": pa.array([example.rollout.token_ids for example in examples], TOKENS),
        "given": _texts([json.dumps(example.rollout.given) for example in examples]),
        "held_out": [False] * len(data.train) + [True] * len(data.held_out),
    }
    write_copy(folder, STORED_SFT, label, columns)
    columns = {
        "text": _texts([question.problem.text for question in questions]),
        "gold": _texts([question.problem.gold for question in questions]),
        "row": _texts([question.row for question in questions]),
        "system": _texts([question.system for question in questions]),
        "history": _texts([question.history for question in questions]),
    }
    write_copy(folder, STORED_QUESTIONS, label, columns)


def _texts(texts: Sequence[str]) -> Any:
    return pa.array(texts, pa.large_string())


def _rows(table: Any) -> Iterator[dict[str, Any]]:
    for batch in table.to_batches(BATCH_ROWS):
        yield from batch.to_pylist()
