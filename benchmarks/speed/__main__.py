"""Times CERO and TRL's trainers in turns, on CPU. Run nothing else meanwhile."""

import argparse
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from transformers import AutoConfig

from benchmarks.speed.agent import compare_agent, over_built_in
from benchmarks.speed.cases import (
    INSTANT,
    LONG_TOKENS,
    SEEING,
    UNCOMPILED,
    Case,
    agent_cases,
    download_model,
    long_case,
    scaling_case,
    short_case,
    tail_case,
    tools_case,
    vision_case,
)
from benchmarks.speed.flops import learner_flops, peak_flops_per_second
from benchmarks.speed.measuring import COSTS, THREADS, Turn, run_cero, run_trl, summarise
from benchmarks.speed.schema import compare_schema
from benchmarks.speed.stages.cases import TEACHER, distillation, imitation
from benchmarks.speed.stages.comparing import compare_stage
from benchmarks.speed.trl_search import fastest_settings
from cero.runs import folder as files
from cero.runs.folder import RunFolder

SCALING_ROLLOUTS = (16, 160)
VARIANTS = {
    "tail": ("waiting", "rollout.carry_over=false"),
    "tools": ("instant", INSTANT),
    "vision": ("uncached", "model.image_cache_mib=0"),
}
STAGES = {"distillation": distillation, "imitation": imitation}
PARTS = ("short", "long", "tail", "tools", "vision", "agent", "schema", "scaling", *STAGES)
PHASES = ("step", "generate", "reward", "teacher", "learner", "sync")
SHOWN = (*(f"{phase}_seconds" for phase in PHASES), "peak_gb")


def compare(case: Case, turns: int, scratch: Path) -> tuple[dict[str, Any], list[Turn]]:
    """The sides take turns, so that a slow spell of the machine falls on all of them."""
    without, override = VARIANTS.get(case.name, ("uncompiled", UNCOMPILED))
    variants = {"cero": case, f"cero_{without}": case.varied(without, override)}
    runs: dict[str, list[Turn]] = defaultdict(list)
    for seed in range(turns):
        for name, variant in variants.items():
            runs[name].append(run_cero(variant, seed, scratch))
        like = runs["cero_waiting" if case.log_normal else "cero"][-1]
        if seed == 0:
            settings, trials = fastest_settings(case, like, scratch)
        runs["trl"].append(run_trl(like, settings, scratch / f"trl-{case.name}-{seed}"))
    sides = {name: summarise(side) for name, side in runs.items()}
    show(case.name, sides)
    return {
        **ratios(sides, by_token=case.log_normal or case.episodes),
        "overhead_share": statistics.median(_overhead(step) for turn in runs["cero"] for step in turn.steps),
        **sides,
        "trl_settings": settings,
        "trl_trials": trials,
    }, runs["cero"]


def show(case: str, sides: Mapping[str, Mapping[str, Any]]) -> None:
    for name, side in sides.items():
        print(
            f"{case:<13}{name:<16}", *(f"{key} {side[key]:.2f} " for key in SHOWN if key in side), flush=True
        )


def ratios(sides: Mapping[str, Mapping[str, Any]], *, by_token: bool) -> dict[str, float]:
    """Of median steps, or `by_token` where the steps hold different numbers of tokens."""
    cero, trl, time = sides["cero"], sides["trl"], "step_seconds_a_token" if by_token else "step_seconds"
    found = {
        "speedup": trl[time] / cero[time],
        "speedup_of_totals": trl["step_seconds_a_token"] / cero["step_seconds_a_token"],
        "memory_ratio": cero["peak_gb"] / trl["peak_gb"],
    }
    found |= {
        f"speedup_{name.removeprefix('cero_')}": trl[time] / side[time]
        for name, side in sides.items()
        if name.startswith("cero_")
    }
    if waiting := sides.get("cero_waiting"):
        found |= {f"{key}_a_token_gain": waiting[f"{key}_a_token"] / cero[f"{key}_a_token"] for key in COSTS}
    if instant := sides.get("cero_instant"):
        found["over_instant_tools"] = cero[time] / instant[time]
    return found


def scaling(scratch: Path, dtype: str = "float32") -> dict[str, Any]:
    small, large = (
        summarise([run_cero(replace(scaling_case(scratch, size), dtype=dtype), 0, scratch)])
        for size in SCALING_ROLLOUTS
    )
    growth = {
        f"{key}_ratio": large[key] / small[key] for key in ("step_seconds", "learner_seconds", "peak_gb")
    }
    return {**growth, "small": small, "large": large}


def flop_rate(long_turns: Sequence[Turn]) -> dict[str, float]:
    model, rates = AutoConfig.from_pretrained(long_turns[0].folder / files.FINAL), []
    for step in (step for turn in long_turns for step in turn.steps):
        predictions = step["batch_rollouts"] * step["response_tokens_mean"]
        rates.append(
            learner_flops(model, step["forward_tokens"], predictions, LONG_TOKENS) / step["learner_seconds"]
        )
    rate, peak = statistics.median(rates), peak_flops_per_second()
    return {"learner_gflops": rate / 1e9, "peak_gflops": peak / 1e9, "share": rate / peak}


def _overhead(step: dict[str, Any]) -> float:
    useful = step["generate_seconds"] + step["learner_seconds"] - step["packing_seconds"]
    return 1 - useful / step["step_seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=2, choices=range(1, 10), metavar="N")
    parser.add_argument("--output", type=Path, default=Path("runs/bench.json"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--dtype", choices=("float32", "bfloat16"), default="float32", help="of both trainers"
    )
    args = parser.parse_args()
    results: dict[str, Any] = {
        "threads": THREADS,
        "dtype": args.dtype,
        "versions": {name: metadata.version(name) for name in ("cero-rl", "trl", "torch", "transformers")},
    }

    def record(name: str, figures: dict[str, Any]) -> None:
        """At once, so that a later failure loses nothing."""
        results[name] = figures
        RunFolder(args.output.parent).write_json(args.output.name, results)
        print(
            name,
            *(f"{key} {value:.3g} " for key, value in figures.items() if isinstance(value, float)),
            flush=True,
        )

    download_model()
    if "distillation" in args.only:
        download_model(TEACHER)
    if "vision" in args.only:
        download_model(SEEING)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if set(args.only) - {"vision", "agent", "schema", *STAGES}:
            # Later runs find the compiled code in torch's cache, as a user's do.
            first = replace(short_case(), name="first", steps=1, dtype=args.dtype)
            record("first_compile", summarise([run_cero(first, 0, scratch)]))
        cases = {
            "short": lambda _: short_case(),
            "long": long_case,
            "tail": tail_case,
            "tools": tools_case,
            "vision": vision_case,
        }
        for name in (name for name in cases if name in args.only):
            figures, turns = compare(replace(cases[name](scratch), dtype=args.dtype), args.turns, scratch)
            record(name, figures)
            if name == "long":
                record("flops", flop_rate(turns))
        if "agent" in args.only:
            pair = {name: replace(case, dtype=args.dtype) for name, case in agent_cases(scratch).items()}
            show("agent", sides := compare_agent(pair, args.turns, scratch))
            record("agent", {**over_built_in(sides), **sides})
        if "schema" in args.only:
            show("schema", sides := compare_schema(args.turns, args.dtype, scratch))
            ratio = sides["with_schema"]["step_seconds"] / sides["without_schema"]["step_seconds"]
            record("schema", {"step_over_free": ratio, **sides})
        if "scaling" in args.only:
            record("ten_times_the_batch", scaling(scratch, args.dtype))
        for name in (name for name in STAGES if name in args.only):
            sides, notes = compare_stage(STAGES[name](scratch), args.turns, args.dtype, scratch)
            show(name, sides)
            record(name, {**ratios(sides, by_token=name == "imitation"), **sides, **notes})
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
