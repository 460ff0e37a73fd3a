"""Reading a record of visits (a run's `history.csv`) and turning it into pass rates to replay."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cero.allocation.arrays import Floats, Ints
from cero.data.files import open_file
from cero.errors import UserError

COLUMNS = ("prompt_index", "samples", "successes", "epoch")
# 8.0 and 8.000e+00 are 8, but 1.000 could be a thousand.
NUMBER = re.compile(r"[0-9]{1,9}([.,]00?)?|[0-9]([.,][0-9]+)?[eE]\+?0?[0-8]")
HALF_WINDOW = 4  # visits on each side of the moving average
MOST_STAGES = 128
COMPLETE_SHARE = 0.75


def read_visits(path: Path) -> Ints:
    """[visit, 4] in the order of COLUMNS, sorted by prompt and then epoch."""
    visits, lines = [], []
    for line, cells in _rows(path):
        numbers = []
        for column, cell in zip(COLUMNS, cells, strict=True):
            if not NUMBER.fullmatch(cell) or not (number := float(cell.replace(",", "."))).is_integer():
                raise UserError(
                    f"{path}, line {line}: {column} is {cell[:40]!r}. "
                    "Write a whole number of up to 9 digits, with no sign or separators."
                )
            numbers.append(int(number))
        if numbers[1] == 0 or numbers[2] > numbers[1]:
            raise UserError(
                f"{path}, line {line}: {numbers[2]} successes in {numbers[1]} samples. "
                "A visit needs at least one sample, and no more successes than samples."
            )
        visits.append(numbers)
        lines.append(line)
    if not visits:
        raise UserError(f"{path} has a header but no visits. Use the history of a run that has trained.")
    table = np.array(visits)
    order = np.lexsort((table[:, 3], table[:, 0]))
    table = table[order]
    if len(repeats := np.flatnonzero((np.diff(table[:, [0, 3]], axis=0) == 0).all(axis=1))):
        first, second = (lines[row] for row in order[repeats[0] : repeats[0] + 2])
        raise UserError(f"{path}: lines {first} and {second} have the same prompt and epoch. Keep one.")
    return table


def replayed_span(visits: Ints) -> Ints:
    """The visits without a ragged end: last epochs that hold only some of the prompts."""
    epochs, prompts_in_epoch = np.unique(visits[:, 3], return_counts=True)
    complete = np.logical_and.accumulate(prompts_in_epoch == len(np.unique(visits[:, 0])))
    # In an adaptive run few epochs are complete, and the rest are the run itself.
    if prompts_in_epoch[complete].sum() < COMPLETE_SHARE * len(visits):
        return visits
    return visits[visits[:, 3] <= epochs[complete][-1]]


def replayed_pool(visits: Ints) -> Floats:
    """[stage, prompt] pass rates: a centred average of a prompt's visits, interpolated across its gaps."""
    epochs, stage_of_visit = np.unique(visits[:, 3], return_inverse=True)
    stages = np.linspace(0, len(epochs) - 1, min(len(epochs), MOST_STAGES))
    _, starts, lengths = np.unique(visits[:, 0], return_index=True, return_counts=True)
    rows = np.arange(len(visits))
    first = np.maximum(rows - HALF_WINDOW, np.repeat(starts, lengths))
    stop = np.minimum(rows + HALF_WINDOW + 1, np.repeat(starts + lengths, lengths))
    totals = np.concatenate([[[0, 0]], np.cumsum(visits[:, 1:3], axis=0)])
    samples, successes = (totals[stop] - totals[first]).T
    by_prompt = zip(
        np.split(stage_of_visit, starts[1:]), np.split(successes / samples, starts[1:]), strict=True
    )
    return np.stack([np.interp(stages, visited, rates) for visited, rates in by_prompt], axis=1)


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number, and its cells in the order of COLUMNS."""
    table = open_file(path, COLUMNS)
    if not set(COLUMNS) <= set(table.columns):
        raise UserError(f"{path} has no header that names each of {', '.join(COLUMNS)} once. Add or fix it.")
    for line, row in table.rows:
        yield line, [str(row.get(column, "")).strip() for column in COLUMNS]
