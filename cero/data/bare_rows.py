"""Rows without a prompt, for an environment that writes its own. Each is a problem, even if another is the same."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cero.chat.message import Message
from cero.config.data import SEEDS
from cero.data import schemas
from cero.data.pictures import image_columns, with_images_stored
from cero.data.problems import MAX_PROBLEMS, Entry, ProblemSet
from cero.data.schemas import Schema
from cero.data.sources import Source, image_folders, open_source
from cero.data.table import Record, Table, as_written, cell_text, fold
from cero.errors import UserError
from cero.records import Problem, SourceRow, problem_id
from cero.user_code.python_types import with_types_restored

SEED_RANGES = (range(1000), range(10**6, 10**6 + 100))  # for training, and held out


def bare_problems(source: Source) -> ProblemSet | None:
    """None if the source has prompts."""
    if source.location == SEEDS:
        seeds = enumerate((Record([("seed", n)]) for n in SEED_RANGES[source.held_out]), 1)
        return _problems(Table(SEEDS, "built in", ["seed"], seeds), source, None)
    table = open_source(source, schemas.wanted_columns(source))
    columns = table.columns
    if source.options.prompt_column or _fills_any(table, schemas.present_in(columns, schemas.PROMPT_COLUMNS)):
        return None
    stated = source.options.answer_column
    golds = schemas.present_in(columns, [fold(stated)] if stated else schemas.ANSWER_COLUMNS)
    for column in filter(None, (stated, source.pass_rate_column)):
        if not schemas.present_in(columns, [fold(column)]):
            raise UserError(f"{source.location} has no column named {column}, only {columns!r:.300}.")
    table = open_source(source, set(columns) - {""})
    if source.options.image_column:  # unasked, `image` may as well name a container's
        table = with_images_stored(table, image_columns(source.options, ()), image_folders(source))
    found = _problems(table, source, golds[0] if golds else None)
    if not found.entries:
        raise UserError(f"{source.location} has no rows. Add one for each problem, or use {SEEDS}.")
    return found


def labelled(entry: Entry) -> Entry:
    """Once it is worded, a problem without text is known by its columns."""
    if entry.problem.text or not entry.problem.row:
        return entry
    text = repr(with_types_restored(entry.problem.row.columns))
    return replace(entry, problem=replace(entry.problem, text=text))


def _fills_any(table: Table, names: Sequence[str]) -> bool:
    cells = (schemas.cell(row, name) for _, row in table.rows for name in names)
    return bool(names) and any(cell not in (None, "", []) for cell in cells)


def _problems(table: Table, source: Source, answer: str | None) -> ProblemSet:
    entries, copies = list[Entry](), Counter[str]()
    for number, row in table.rows:
        if len(entries) == MAX_PROBLEMS:
            raise UserError(
                f"{source.location} is over the limit of {MAX_PROBLEMS:,} problems. Use a part of it."
            )
        columns: dict[str, Any] = as_written(row)
        copies[key := json.dumps(columns, default=str, sort_keys=True)] += 1
        try:
            rate = schemas.read_pass_rate(
                schemas.cell(row, source.pass_rate_column and fold(source.pass_rate_column))
            )
        except ValueError as error:
            raise UserError(f"{source.location}, row {number}: {error}. Fix or remove it.") from error
        gold = schemas.cell(row, answer)
        name = problem_id(f"{key} {copies[key]}".replace(" ", "\\u0020"))
        problem = Problem(name, "", cell_text(gold) or "", rate, row=SourceRow(columns, "", as_written(gold)))
        entries.append(Entry(problem, (Message("user", ""),), number))
    schema = Schema("", answer, None)
    return ProblemSet(
        table.name, table.description, table.unit, schema, entries, len(entries), for_math=False
    )
