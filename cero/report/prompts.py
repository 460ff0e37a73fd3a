"""A run's most and least sampled prompts, with responses."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cero.errors import UserError
from cero.report.runs import Run
from cero.report.samples import sampled_groups
from cero.runs import folder as files

PROMPTS_AT_EACH_END = 5


@dataclass(frozen=True)
class Example:
    text: str
    gold: str
    rollouts: int
    pass_rate: float
    samples: list[dict[str, Any]]  # the first and the latest


def extreme_prompts(run: Run) -> dict[str, list[Example]]:
    """Among the prompts that were sampled at all, since the others have no response to show."""
    ranked = np.argsort(-run.rollouts, kind="stable")[: np.count_nonzero(run.rollouts)].tolist()
    if not ranked:
        return {}
    most, least = ranked[:PROMPTS_AT_EACH_END], ranked[PROMPTS_AT_EACH_END:][::-1][:PROMPTS_AT_EACH_END]
    try:
        with (run.folder / files.PROMPTS).open("rb") as file:
            problems = pq.read_table(file, columns=["text", "gold"]).take(most + least).to_pylist()
    except (OSError, pa.ArrowException) as error:
        raise UserError(
            f"cannot read {run.folder / files.PROMPTS} ({error}). Restore it, or leave this run out."
        ) from error
    ends: dict[int, list[dict[str, Any]]] = {index: [] for index in most + least}
    for group in sampled_groups(run.folder):
        if group.prompt_index in ends:
            ends[group.prompt_index][1:] = [group.row]
    examples = []
    for index, problem in zip(most + least, problems, strict=True):
        examples.append(
            Example(
                text=problem["text"],
                gold=problem["gold"],
                rollouts=int(run.rollouts[index]),
                pass_rate=run.successes[index] / run.rollouts[index],
                samples=ends[index],
            )
        )
    return {"Most sampled": examples[: len(most)], "Least sampled": examples[len(most) :]}


def spoken(message: Mapping[str, Any]) -> str:
    """A message of a conversation, with its thinking and any calls that its text does not spell out."""
    functions = (call["function"] for call in message.get("tool_calls", ()))
    calls = [
        f"{each['name']}({json.dumps(each['arguments'], ensure_ascii=False)})"
        for each in functions
        if f"{each['name']}(" not in message["content"]
    ]
    return "\n".join(filter(None, [message.get("reasoning_content"), message["content"], *calls]))
