"""Times each arm to a fixed held-out accuracy on SmolLM2, at its best rate. It goes on where it was truncated."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from math import inf, isinf
from pathlib import Path
from statistics import fmean

from benchmarks.clock.racing import ARMS, GRPO, TRL, Curve, race
from benchmarks.clock.start import CONFIG, prepare
from benchmarks.study.markdown import table
from benchmarks.study.plan import settings_digest
from benchmarks.study.search import climb
from cero.config import load_config
from cero.runs.folder import RunFolder

SEARCH_SEED, SEEDS, FIRST_RATE, BATCH = 100, (0, 1, 2), 2e-5, 64
Run = Callable[[float, int, float], Curve]  # from a rate, a seed, and the steps after which to give up


def remembered(
    root: RunFolder, start: Sequence[str], arm: str, rate: float, seed: int, give_up_after: float
) -> Curve:
    overrides = [*start, f"optimizer.lr={rate}", f"seed={seed}"]
    settings = settings_digest(load_config(CONFIG, [*overrides, "output_dir=unused"]))
    # A run that gave up early says nothing of one that may go on for longer.
    name = f"{arm}-{rate:g}-{seed}-{give_up_after:g}-{settings}.json"
    if (saved := root.read_json(name)) is None:
        saved = asdict(race(arm, overrides, give_up_after))
        root.write_json(name, saved)
        print(name, saved, flush=True)
    return Curve(**saved)


def best_rate(run: Run, first: float) -> float:
    """To a factor of 2, by steps, which a busy machine does not change. A run ends once it cannot be the best."""
    needed: dict[int, float] = {}

    def score(doublings: int) -> float:
        if doublings not in needed:
            curve = run(first * 2**doublings, SEARCH_SEED, min(needed.values(), default=inf))
            needed[doublings] = curve.needed(curve.steps)
        return -needed[doublings]

    return first * 2 ** climb(score)


def results_table(rates: Mapping[str, float], curves: Mapping[str, Sequence[Curve]]) -> str:
    minutes = {arm: [curve.needed(curve.seconds) / 60 for curve in runs] for arm, runs in curves.items()}
    rows = [
        [
            f"`{arm}`",
            f"{rates[arm]:g}",
            _shown(BATCH * fmean(curve.needed(curve.steps) for curve in runs), ",.0f"),
            _shown(fmean(minutes[arm]), ".1f"),
            ", ".join(_shown(each, ".1f") for each in minutes[arm]),
        ]
        for arm, runs in curves.items()
    ]
    return table(["Arm", "Rate", "Rollouts", "Minutes", "By seed"], rows)


def _shown(value: float, form: str) -> str:
    return "not reached" if isinf(value) else format(value, form)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(ARMS), default=list(ARMS))
    parser.add_argument("--output", type=Path, default=Path("runs/clock"))
    parser.add_argument(
        "--search-only", action="store_true", help="stop before the part that needs a quiet machine"
    )
    args = parser.parse_args()
    run = partial(remembered, RunFolder(args.output), prepare(args.output))
    grpo_rate = best_rate(partial(run, GRPO), FIRST_RATE)
    # TRL has the same objective, so its search begins where GRPO's has ended.
    rates = {arm: best_rate(partial(run, arm), grpo_rate if arm == TRL else FIRST_RATE) for arm in args.only}
    if args.search_only:
        print(rates)
        return
    curves = {arm: list[Curve]() for arm in rates}
    for seed in SEEDS:  # in turns, so that a slow spell of the machine falls on all
        for arm, rate in rates.items():
            curves[arm].append(run(arm, rate, seed, inf))
    print(results_table(rates, curves))


if __name__ == "__main__":
    main()
