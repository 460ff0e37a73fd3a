"""The successes of an earlier run, as rows. Nothing here opens its evaluations."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
import yaml

from cero.config.reward import RewardConfig
from cero.data.problems import counted
from cero.data.sft.findings import Findings
from cero.data.sources import Source, refuse_options
from cero.data.table import Row, Table
from cero.errors import UserError
from cero.runs import folder as files
from cero.runs.folder import RunFolder

SHORTENED = re.compile(r" \[… [\d,]+ characters …\] ")


def open_run(source: Source, findings: Findings) -> Table | None:
    """None if the source is no run."""
    path = Path(os.path.expanduser(source.location))  # noqa: PTH111 (Path.expanduser can raise)
    of_evaluation = next((p.parent for p in (path, path.parent) if p.name == files.EVAL_SAMPLES), None)
    run = path.parent if path.name == files.SAMPLES else of_evaluation
    if run and _is_run(run):
        raise UserError(f"{path} holds a run's failures or its evaluation. Give the run's folder, {run}.")
    if not _is_run(path):
        return None
    refuse_options(source, list(type(source.options).model_fields), "a run's folder")
    folder = RunFolder(path)
    whole = folder.read_rows(files.SUCCESSES)
    # A run that an older release began has the journal only from the step at which it was resumed.
    sampled = list(_sampled(folder, whole[0]["step"] if whole else None, findings))
    if not (whole or sampled or findings.left_out):
        raise UserError(
            f"the run {path} has no success on record. A success is a reward of at least its "
            "reward.success_threshold. Give another run."
        )
    if sampled:
        findings.notes.append(
            f"{counted(len(sampled), 'example')} from {files.SAMPLES}, which keeps only some rollouts of a group"
        )
    return Table(str(path), "a run's successes", [], iter([*sampled, *enumerate(whole, 1)]), "line")


def _is_run(path: Path) -> bool:
    return all(os.path.isfile(path / name) for name in (files.CONFIG, files.SAMPLES))  # noqa: PTH113


def _sampled(folder: RunFolder, before: int | None, findings: Findings) -> Iterator[tuple[int, Row]]:
    """The successes that samples.jsonl has whole, at most one a group."""
    if before == 1:
        return
    try:
        config = yaml.safe_load((folder / files.CONFIG).read_bytes())
        # Such a run has had the journal from its first step.
        if config.get("tasks") or config.get("environment", {}).get("agent"):
            return
        stated = config.get("reward", {})
        reward = RewardConfig(**{key: stated[key] for key in stated.keys() & RewardConfig.model_fields})
        problems = pq.read_table(folder / files.PROMPTS, columns=["text"])["text"].to_pylist()
        for number, line in enumerate(folder.read_rows(files.SAMPLES), 1):
            if before is not None and line["step"] >= before:
                break
            won = [each for each in (line, *line.get("others", [])) if _succeeded(each, reward)]
            whole = [each for each in won if "messages" in each or not SHORTENED.search(each["response"])]
            if whole and "messages" in line:
                shared = line["messages"][: whole[0].get("shared_messages", 0)]
                yield number, _episode(shared + whole[0]["messages"], problems[line["prompt_index"]], config)
            elif whole:
                yield number, {"problem": problems[line["prompt_index"]], "completion": whole[0]["response"]}
            elif won:
                cause = (
                    f"the run has no {files.SUCCESSES} for this step, and {files.SAMPLES} cut the text short"
                )
                findings.left_out[cause].append(number)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise UserError(f"the run {folder.path} is damaged: {error!r:.300}. Restore its files.") from error


def _succeeded(sample: Row, reward: RewardConfig) -> bool:
    value = sample["parts"].get(reward.decider.label) if sample.get("parts") else sample["reward"]
    is_whole = not (sample.get("truncated") or sample.get("failure"))
    return is_whole and value is not None and value >= reward.success_threshold


def _episode(messages: list[Row], problem: str, config: dict[str, Any]) -> Row:
    """The model's own turns follow the one that poses the problem."""
    asked = [n for n, m in enumerate(messages) if m["role"] == "user"]
    asked = asked[len(config.get("data", {}).get("example", [])) // 2 :]
    start = 1 + next((n for n in asked if problem in messages[n]["content"]), asked[0])
    start += [m["role"] for m in messages[start : start + 2]] == ["assistant"] * 2  # a prefill
    plain = config.get("environment", {}).get("calls") == "plain"
    return {"prompt": messages[:start], "completion": as_said(messages[start:], plain)}


def as_said(messages: list[Row], plain_calls: bool) -> list[Row]:
    """A plain call is in its turn's words already."""
    return [{k: v for k, v in m.items() if not (plain_calls and k == "tool_calls")} for m in messages]
