"""The cells that `datasets` stores in a code: a ClassLabel as its number, and a column of mixed types as JSON."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from cero.data.table import Record, Row, Table
from cero.data.text_tables import parse_json
from cero.errors import UserError


def stated_features(schema: Any) -> dict[str, Any]:
    """By column, from an Arrow schema. Only the columns that hold a code somewhere."""
    stated = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    features = stated.get("info", {}).get("features") or {}
    return {name: feature for name, feature in features.items() if _holds_a_code(feature)}


def decoded_table(table: Table) -> Table:
    def rows() -> Iterator[tuple[int, Row]]:
        for number, row in table.rows:
            assert isinstance(row, Record)
            try:
                cells = [(name, _decoded(cell, table.features.get(name), table)) for name, cell in row.pairs]
            except IndexError as error:
                raise UserError(
                    f"{table.name}, row {number}, has a label that its ClassLabel does not name. Fix that row."
                ) from error
            yield number, Record(cells)

    return replace(table, rows=rows(), features={}) if table.features else table


def _holds_a_code(feature: Any) -> bool:
    if isinstance(feature, dict):
        return feature.get("_type") in ("ClassLabel", "Json") or any(map(_holds_a_code, feature.values()))
    return isinstance(feature, list) and any(map(_holds_a_code, feature))


def _decoded(cell: Any, feature: Any, table: Table) -> Any:
    if cell is None or not feature:
        return cell
    if isinstance(feature, list):  # as older files write a list
        feature = {"_type": "List", "feature": feature[0]}
    kind = feature.get("_type")
    if kind == "ClassLabel" and isinstance(cell, int):
        return feature["names"][cell] if cell >= 0 else None  # -1 stands for no label
    if kind == "Json" and isinstance(cell, str):
        return parse_json(cell, Path(table.name), 1, ())
    if isinstance(cell, list):
        return [_decoded(item, feature.get("feature", feature), table) for item in cell]
    if isinstance(cell, dict):
        fields = feature.get("feature", {}) if kind else feature  # an older Sequence is a record of lists
        return {name: _decoded(item, fields.get(name), table) for name, item in cell.items()}
    return cell
