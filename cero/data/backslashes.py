"""LaTeX whose backslash JSON or Python took for an escape, so that \\frac is a form feed and `rac`."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from cero.data.table import Record, Row, Table

# By the letter that was lost. Where ordinary text may follow a tab or a line break, what comes next decides.
REMAINS = {
    "a": r"lpha|ngle|pprox|rc(?:sin|cos|tan)",
    "b": r"egin|inom|oxed|eta|ar|mod|ig[a-z]*|ullet|f",
    "f": r"rac|orall|box",
    "n": r"eq(?= ?[\d\\]| [a-z]\b)",
    "r": r"ight(?:arrow)?|ho|floor|ceil|angle|m",
    "t": r"imes|heta|riangle|frac|ilde|ext(?:bf|it|rm|tt)?(?= ?\{)|an(?= ?[(\\^{])",
    "v": r"ec|arphi|arepsilon|dots|ert",
}
CONTROLS = {"\a": "a", "\b": "b", "\f": "f", "\n": "n", "\r": "r", "\t": "t", "\v": "v"}
# A list that Python printed into a cell spells some of them out, and needs its backslash doubled.
SPELLED = {r"\x07": "a", r"\x08": "b", r"\x0c": "f", r"\x0b": "v"}
RESTORED = {mark: f"\\{letter}" for mark, letter in CONTROLS.items()} | {
    mark: f"\\\\{letter}" for mark, letter in SPELLED.items()
}
LOST_BACKSLASH = re.compile(
    "|".join(
        rf"{re.escape(mark)}(?=(?:{REMAINS[letter]})(?![a-zA-Z]))"
        for mark, letter in (CONTROLS | SPELLED).items()
    )
)
COMPLAINT = (
    "a LaTeX backslash became a control character, as in <form feed>rac. Set `lost_backslashes` to restore, "
    "or to keep if the text is right as it stands"
)


def with_backslashes_checked(
    table: Table, columns: Collection[str], setting: str | None, damaged: list[int]
) -> Table:
    """Without a `setting`, the numbers of the rows that have lost one go to `damaged` as they are read."""

    def rows() -> Iterator[tuple[int, Row]]:
        for number, row in table.rows:
            if not any(_has_lost_one(row[column]) for column in columns if column in row):
                yield number, row
            elif setting == "restore":
                yield number, _restored(row)
            else:
                damaged.append(number)
                yield number, row

    return table if setting == "keep" else replace(table, rows=rows())


def _has_lost_one(value: Any) -> bool:
    if isinstance(value, str):
        return bool(LOST_BACKSLASH.search(value))
    if isinstance(value, dict):
        return any(map(_has_lost_one, value.values()))
    return isinstance(value, list) and any(map(_has_lost_one, value))


def _restored(value: Any) -> Any:
    if isinstance(value, Record):
        return Record([(name, _restored(item)) for name, item in value.pairs])
    if isinstance(value, dict):
        return {name: _restored(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if _has_lost_one(value):
        return LOST_BACKSLASH.sub(lambda found: RESTORED[found[0]], value)
    return value
