"""Finding each trainer's fastest settings for a stage, timing both, and checking that they did the same work."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.speed.cases import Case
from benchmarks.speed.measuring import TRL_ENVIRONMENT, Turn, measure, run_cero, summarise
from benchmarks.speed.stages.cases import Settings, Stage
from benchmarks.speed.stages.in_cero import UPDATES
from cero.runs import folder as files
from cero.runs.folder import RunFolder

ROUNDING = {"float32": 0.002, "bfloat16": 0.05}
LEAST_KL_SHARE = (
    0.5  # CERO counts the unlikely tokens as one, which benchmarks.top_tokens finds to lose up to 36%
)
GENERATOR_KEY = "cache_implementation"
CHECKED = ("trained_tokens", "forward_tokens", "loss", "entropy", "grad_norm")
Row = Mapping[str, Any]


def compare_stage(
    stage: Stage, turns: int, dtype: str, scratch: Path
) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    """Each side's summary, and the record of the search and of the first step."""
    ours, theirs, search = _search(stage, dtype, scratch)
    overrides = (*stage.timed.overrides, *(f"learner.{key}={value}" for key, value in ours.items()))
    case = replace(stage.timed, overrides=overrides, dtype=dtype)
    runs: dict[str, list[Turn]] = {"cero": [], "trl": []}
    for seed in range(turns):
        runs["cero"].append(like := in_cero(case, seed, scratch))
        runs["trl"].append(in_trl(like, [theirs], scratch))
    first = {name: {key: side[0].steps[0][key] for key in CHECKED} for name, side in runs.items()}
    sides = {name: summarise(side) for name, side in runs.items()}
    return sides, {"cero_settings": ours, "trl_settings": theirs, **search, "first_step": first}


def in_cero(case: Case, seed: int, scratch: Path, trials: Sequence[Settings] = ()) -> Turn:
    turn = run_cero(case, seed, scratch, ["benchmarks.speed.stages.in_cero", json.dumps(trials)])
    folder = RunFolder(turn.folder)
    imitated = [row | {"loss": row["sft_loss"]} for row in folder.read_rows(files.SFT) if "sft_loss" in row]
    steps = [
        step | {"batch_rollouts": len(update["prompts"]), "trained_tokens": update["trained_tokens"]}
        for step, update in zip(imitated or turn.steps, folder.read_rows(UPDATES), strict=True)
    ]
    return _with_steps(turn, steps)


def in_trl(like: Turn, trials: Sequence[Settings], scratch: Path) -> Turn:
    folder = scratch / f"trl-{like.case.name}-{like.seed}"
    command = ["benchmarks.speed.stages.in_trl", str(like.folder), json.dumps(trials), str(folder)]
    turn = measure(like.case, like.seed, command, folder, TRL_ENVIRONMENT)
    ours = like.steps if len(trials) == 1 else like.steps[:1] * len(trials)
    for place, pair in enumerate(zip(ours, turn.steps, strict=True)):
        require_same_work(*pair, ROUNDING[like.case.dtype] if place == 0 or len(trials) > 1 else None)
    return _with_steps(turn, turn.steps)


def require_same_work(ours: Row, theirs: Row, rounding: float | None) -> None:
    """Without `rounding`, the weights have moved apart, and only the tokens are compared."""
    alike = {"trained_tokens": ours["trained_tokens"] == theirs["trained_tokens"]}
    if rounding is not None:
        taught = "teacher_kl" in ours
        for key in ("entropy",) if taught else ("loss", "grad_norm"):
            alike[key] = math.isclose(ours[key], theirs[key], rel_tol=rounding)
        if taught:
            alike["loss"] = LEAST_KL_SHARE <= ours["loss"] / theirs["loss"] <= 1 + rounding
    if unlike := [
        f"{key} is {ours[key]} in CERO and {theirs[key]} in TRL" for key in alike if not alike[key]
    ]:
        raise RuntimeError(f"{', '.join(unlike)}, so times do not compare")


def fastest_in_cero(trials: Sequence[Row]) -> Settings:
    """By token, since under a teacher each trial has other prompts."""

    def seconds_a_token(trial: Row) -> float:
        learning = trial.get("learner_seconds", trial["step_seconds"]) + trial.get("teacher_seconds", 0)
        return learning / trial["all_tokens"]

    return min(trials, key=seconds_a_token)["settings"]


def fastest_in_trl(trials: Sequence[Row]) -> Settings:
    """The phases are timed apart, so a trial can vary both at once."""
    learner = min(trials, key=lambda trial: trial["learner_seconds"])["settings"]
    generator = min(trials, key=lambda trial: trial["generate_seconds"])["settings"]
    fastest = {key: value for key, value in learner.items() if key != GENERATOR_KEY}
    if GENERATOR_KEY in generator:
        fastest[GENERATOR_KEY] = generator[GENERATOR_KEY]
    return fastest


def _search(stage: Stage, dtype: str, scratch: Path) -> tuple[Settings, Settings, dict[str, Any]]:
    """A process a side, since starting one takes longer than a trial."""
    like = in_cero(replace(stage.searched, dtype=dtype), 0, scratch, stage.cero_trials)
    ours = _timings(stage.cero_trials, like)
    for trial, update in zip(ours, RunFolder(like.folder).read_rows(UPDATES), strict=True):
        trial["all_tokens"] = sum(map(len, update["prompts"] + update["responses"]))
    # The static cache takes the weights' float32, and fails under autocast.
    tried = [each for each in stage.trl_trials if dtype == "float32" or "cache_implementation" not in each]
    theirs = _timings(tried, in_trl(like, tried, scratch))
    return fastest_in_cero(ours), fastest_in_trl(theirs), {"cero_trials": ours, "trl_trials": theirs}


def _timings(trials: Sequence[Settings], turn: Turn) -> list[dict[str, Any]]:
    return [
        {"settings": settings} | {key: step[key] for key in step if key.endswith("_seconds")}
        for settings, step in zip(trials, turn.steps, strict=True)
    ]


def _with_steps(turn: Turn, steps: Sequence[dict[str, Any]]) -> Turn:
    means = [
        step | {"response_tokens_mean": step["trained_tokens"] / step["batch_rollouts"]} for step in steps
    ]
    return replace(turn, steps=means)
