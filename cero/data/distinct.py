"""Telling rows that share a prompt apart, for a reward that may read their other columns."""

import json
from dataclasses import replace

from cero.records import Problem, problem_id


def columns_key(problem: Problem) -> str:
    """Equal only for exact copies. White space counts, since a reward may read it."""
    columns = json.dumps(problem.row.columns, default=str, sort_keys=True) if problem.row else ""
    return problem_id(columns.replace(" ", "\\u0020"))


def with_own_id(problem: Problem) -> Problem:
    return replace(problem, id=problem_id(f"{problem.id} {columns_key(problem)}"))
