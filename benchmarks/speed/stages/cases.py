"""The two stages' work, and the settings from which each trainer's fastest are chosen."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.speed.cases import COMMON, UNCOMPILED, Case, fixed_length
from benchmarks.speed.stages.stories import stories
from cero.runs.folder import json_lines

TEACHER = "HuggingFaceTB/SmolLM2-360M-Instruct"
BATCH, STEPS, RESPONSE_TOKENS = 8, 2, 40
Settings = dict[str, Any]


@dataclass(frozen=True)
class Stage:
    timed: Case
    searched: Case  # a step for each of `cero_trials`
    cero_trials: tuple[Settings, ...]
    trl_trials: tuple[Settings, ...]


def distillation(scratch: Path, batch: int = BATCH, steps: int = STEPS) -> Stage:
    """A rollout a prompt, which is all that TRL's trainer can sample, and all of one length."""
    problems = [{key: row[key] for key in ("prompt", "answer")} for row in stories(2 * batch, most_events=2)]
    (data := scratch / "problems.jsonl").write_text(json_lines(problems))
    overrides = (
        *fixed_length(scratch, rollouts=batch, tokens=RESPONSE_TOKENS),
        UNCOMPILED,  # compiling would take longer than all the steps
        "allocator.name=cero_learned",  # the rule that has groups of one
        f"data.train={data}",
        f"teacher.path={TEACHER}",
        "teacher.check_problems=0",
        "teacher.updates=0",
    )
    ours = _passes((400, 256), (800, 128), (800, 512))
    theirs = (
        _micro_batch(batch // 4),
        _micro_batch(batch // 2, cache_implementation="static"),
        _micro_batch(batch // 2, gradient_checkpointing=True),
        _micro_batch(batch),
    )
    return Stage(
        Case("distillation", steps, overrides),
        Case("distillation-search", len(ours), overrides),
        ours,
        theirs,
    )


def imitation(scratch: Path, batch: int = BATCH, steps: int = STEPS) -> Stage:
    """The search repeats one batch, so that its steps differ in their settings alone."""

    def case(name: str, examples: int, epochs: int) -> Case:
        rows = [{key: row[key] for key in ("prompt", "completion")} for row in stories(examples, 8)]
        (data := scratch / f"{name}.jsonl").write_text(json_lines(rows))
        sft = (f"sft.data={data}", f"sft.epochs={epochs}", f"sft.batch_examples={batch}", "sft.held_out=0")
        return Case(name, 0, (*COMMON, *sft))

    ours = _passes((256, 256), (512, 128), (512, 512), (1408, 1024))
    theirs = (
        _micro_batch(1),
        _micro_batch(batch // 4),
        *(_micro_batch(batch // parts, padding_free=True) for parts in (4, 2)),
        _micro_batch(batch // 2, padding_free=True, gradient_checkpointing=True),
    )
    return Stage(
        case("imitation", batch * steps, 1), case("imitation-search", batch, len(ours)), ours, theirs
    )


def _passes(*sizes: tuple[int, int]) -> tuple[Settings, ...]:
    return tuple({"micro_batch_tokens": micro, "logit_chunk_tokens": chunk} for micro, chunk in sizes)


def _micro_batch(size: int, **others: Any) -> Settings:
    return {"per_device_train_batch_size": max(1, size), **others}
