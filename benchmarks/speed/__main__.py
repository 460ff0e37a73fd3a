"""Times CERO's `uniform` and TRL's GRPOTrainer in turns, on CPU. Run nothing else meanwhile."""

import argparse
import statistics
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from transformers import AutoConfig

from benchmarks.speed.cases import LONG_TOKENS, Case, long_case, scaling_case, short_case, tail_case
from benchmarks.speed.flops import learner_flops, peak_flops_per_second
from benchmarks.speed.measuring import THREADS, Turn, medians, run_cero, run_trl
from benchmarks.speed.trl_search import fastest_settings
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder

SCALING_ROLLOUTS = (16, 160)
SHOWN = ("step_seconds", "generate_seconds", "reward_seconds", "learner_seconds", "sync_seconds", "peak_gb")


def compare(case: Case, turns: int, scratch: Path) -> tuple[dict[str, Any], list[Turn]]:
    ours, theirs = [run_cero(case, 0, scratch)], []
    settings, trials = fastest_settings(case, ours[0], scratch)
    for seed in range(turns):
        if seed:
            ours.append(run_cero(case, seed, scratch))
        theirs.append(run_trl(ours[-1], settings, scratch / f"trl-{case.name}-{seed}"))
    cero, trl = medians(ours), medians(theirs)
    for name, result in (("CERO", cero), ("TRL", trl)):
        print(f"{case.name:<6}{name:<5}", *(f"{key} {result[key]:.2f} " for key in SHOWN), flush=True)
    return {
        "speedup": trl["step_seconds"] / cero["step_seconds"],
        "memory_ratio": cero["peak_gb"] / trl["peak_gb"],
        "overhead_share": statistics.median(_overhead(step) for turn in ours for step in turn.steps),
        "cero": cero,
        "trl": trl,
        "trl_settings": settings,
        "trl_trials": trials,
    }, ours


def scaling(scratch: Path) -> dict[str, Any]:
    small, large = (medians([run_cero(scaling_case(scratch, size), 0, scratch)]) for size in SCALING_ROLLOUTS)
    ratios = {
        f"{key}_ratio": large[key] / small[key] for key in ("step_seconds", "learner_seconds", "peak_gb")
    }
    return {**ratios, "small": small, "large": large}


def tail(scratch: Path) -> dict[str, Any]:
    """CERO with and without `rollout.carry_over`. The first step, which only fills the pipe, is left out."""
    sides = {}
    for name, carry_over in (("waiting", False), ("carry_over", True)):
        steps = run_cero(tail_case(scratch, carry_over), 0, scratch).steps[1:]
        tokens = sum(step["batch_rollouts"] * step["response_tokens_mean"] for step in steps)
        costs = ("decode_steps", "generate_seconds", "step_seconds")
        sides[name] = {f"{key}_a_token": sum(step[key] for step in steps) / tokens for key in costs}
    gains = {f"{key}_gain": sides["waiting"][key] / sides["carry_over"][key] for key in sides["waiting"]}
    return gains | sides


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
    args = parser.parse_args()
    results: dict[str, Any] = {
        "threads": THREADS,
        "versions": {name: metadata.version(name) for name in ("cero-rl", "trl", "torch", "transformers")},
    }
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        results["short"], _ = compare(short_case(), args.turns, scratch)
        results["long"], long_turns = compare(long_case(scratch), args.turns, scratch)
        results["tail"] = tail(scratch)
        results["ten_times_the_batch"], results["flops"] = scaling(scratch), flop_rate(long_turns)
    RunFolder(args.output.parent).write_json(args.output.name, results)
    for name in ("short", "long", "tail", "ten_times_the_batch", "flops"):
        print(
            name, *(f"{key} {value:.3g} " for key, value in results[name].items() if isinstance(value, float))
        )
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
