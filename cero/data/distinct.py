"""Telling rows that share a question apart: by what else the model sees, or by what an own reward may read."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cero.chat.message import Message
from cero.chat.tools import in_openais_form
from cero.data.instructions import bare_problem
from cero.records import Problem, problem_id


def columns_key(problem: Problem) -> str:
    """Equal only for exact copies. White space counts, since a reward may read it."""
    columns = json.dumps(problem.row.columns, default=str, sort_keys=True) if problem.row else ""
    return problem_id(columns.replace(" ", "\\u0020"))


def context_key(
    messages: Sequence[Message], tools: Sequence[dict[str, Any]], variables: dict[str, Any], with_system: bool
) -> str:
    """Of what a problem's id leaves out. Empty if that is no more than a request for the answer's form."""
    parts: list[Any] = []
    for message in messages:
        if message.role == "system" and with_system:
            parts.append(bare_problem(message.content))
        else:
            parts.append(
                {key: part for key, part in message.as_dict().items() if key not in ("role", "content")}
            )
    parts += [*in_openais_form(tools), variables]
    text = "\n".join(
        part if isinstance(part, str) else json.dumps(part, default=str) for part in parts if part
    )
    return text and problem_id(text)


def with_own_id(problem: Problem, context: str = "") -> Problem:
    return replace(problem, id=problem_id(f"{problem.id} {columns_key(problem) if problem.row else context}"))
