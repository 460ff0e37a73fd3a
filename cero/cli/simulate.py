"""`cero simulate`: compare allocators without a model."""

import argparse
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cero.errors import UserError

if TYPE_CHECKING:
    from cero.allocation import AllocatorConfig
    from cero.allocation.arrays import Floats

DEFAULT_RULES = ["cero", "cero_rounds", "cero_printed", "knapsack", "dapo"]
SHARED_KEYS = ("epochs", "rollouts_per_prompt", "max_rollouts")
PLOT_TYPES = (".png", ".svg", ".pdf")
MOST_PROMPTS = 2_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--allocator",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the rules to compare (default: all but cero_learned); "
        'quote one with its settings, as "cero forgetting=0.5"',
    )
    source = parser.add_mutually_exclusive_group().add_argument
    source("--trace", type=Path, metavar="FILE", help="replay a run, or a CSV in the form of its history.csv")
    source(
        "--pool", choices=["spread", "hard", "easy", "learning"], help="synthetic prompts (default: spread)"
    )
    source("--regret", action="store_true", help="measure OPT − ALG against K, with q fixed")
    add("--prompts", type=_positive, metavar="M", help="synthetic prompts (default: 1000; 500 for --regret)")
    add(
        "--epochs", type=_positive, metavar="K", help="default: 10; for --regret the largest K (default: 256)"
    )
    add("--rollouts-per-prompt", type=_positive, metavar="N", help="default: 8")
    add("--max-rollouts", type=_positive, metavar="NMAX", help="default: 16")
    add("--batch-rollouts", type=_positive, metavar="COUNT", help="default: 64 × N")
    add("--seeds", type=_positive, default=3, help="runs to average (default: 3)")
    add("--warm-start", action="store_true", help="start each CERO rule from its own run with another seed")
    add(
        "--feature-correlation",
        type=float,
        default=0.0,
        metavar="R",
        help="how well cero_learned's made-up features follow the pass rate, from 0 to 1 (default: 0)",
    )
    add("--plot", type=Path, metavar="FILE", help="also draw the result in a new .png, .svg or .pdf file")
    add("--json", action="store_true", help="print JSON instead of a table")


def run(args: argparse.Namespace) -> int:
    if args.plot and (args.plot.suffix.lower() not in PLOT_TYPES or args.plot.exists()):
        raise UserError(f"--plot {args.plot} must be a new file that ends in {', '.join(PLOT_TYPES)}.")
    if (args.prompts or 0) > MOST_PROMPTS:
        raise UserError(f"--prompts is at most {MOST_PROMPTS:,}.")
    if not 0 <= args.feature_correlation <= 1:
        raise UserError("--feature-correlation is a number from 0 to 1, such as 0.5.")
    if args.feature_correlation and (args.regret or "cero_learned" not in " ".join(args.allocator or [])):
        raise UserError("--feature-correlation is for cero_learned, without --regret. Add it to --allocator.")
    shared = {key: getattr(args, key) for key in SHARED_KEYS if getattr(args, key)}
    return _regret(args, shared) if args.regret else _compare(args, shared)


def _compare(args: argparse.Namespace, shared: dict[str, int]) -> int:
    from cero.allocation.simulation.comparison import compare
    from cero.allocation.simulation.display import comparison_table, plot_comparison
    from cero.config.allocator import BASELINES

    configs = {label: _config(label, shared) for label in ["uniform", *(args.allocator or DEFAULT_RULES)]}
    # Larger groups are mixed more often by themselves, so each Nmax gets its own uniform to be judged by.
    plain = configs["uniform"]
    sizes = sorted({config.max_rollouts for config in configs.values()} - {plain.rollouts_per_prompt})
    controls = ["uniform", *(f"uniform group_size={size}" for size in sizes)]
    configs = {label: _config(label, shared) for label in controls} | configs
    if args.warm_start and all(config.name in BASELINES for config in configs.values()):
        raise UserError("--warm-start is for the CERO rules. Add one to --allocator.")
    if not args.warm_start and any("warm_start_rollouts" in c.model_fields_set for c in configs.values()):
        raise UserError("warm_start_rollouts has no effect without --warm-start. Add that, or remove it.")
    pool, source = _pool(args)
    results = compare(
        configs, pool, args.seeds, args.batch_rollouts, args.warm_start, args.feature_correlation
    )
    title = (
        f"Simulation on {source}{', warm-started' if args.warm_start else ''}: M = {pool.shape[1]:,}, "
        f"K = {plain.epochs}, N = {plain.rollouts_per_prompt}, Nmax = {plain.max_rollouts}, "
        f"seeds = {args.seeds}"
    )
    print(json.dumps(results, indent=2) if args.json else f"{title}\n\n{comparison_table(results)}")
    if args.plot:
        plot_comparison(results, title, args.plot)
    return 0


def _regret(args: argparse.Namespace, shared: dict[str, int]) -> int:
    from cero.allocation.simulation.comparison import regret_curve
    from cero.allocation.simulation.display import plot_regret, regret_table

    if args.warm_start or args.batch_rollouts:
        raise UserError("--regret takes neither --warm-start nor --batch-rollouts. Remove it.")
    configs = {label: _config(label, shared) for label in args.allocator or ["cero", "uniform"]}
    for label, config in configs.items():
        if config.forgetting < 1 or config.warm_start:
            raise UserError(f"--regret holds q fixed. Remove forgetting and warm_start from {label!r}.")
    largest, size = args.epochs or 256, args.prompts or 500
    horizons = [*(4**power for power in range(1, 10) if 4**power < largest), largest]
    curves = {label: regret_curve(config, size, horizons, args.seeds) for label, config in configs.items()}
    title = f"Simulation with q fixed: M = {size:,}, seeds = {args.seeds}"
    print(json.dumps(curves, indent=2) if args.json else f"{title}\n\n{regret_table(curves)}")
    if args.plot:
        plot_regret(curves, title, args.plot)
    return 0


def _pool(args: argparse.Namespace) -> tuple["Floats", str]:
    """The true pass rates, and where they are from."""
    from cero.allocation.simulation.pools import synthetic_pool
    from cero.allocation.simulation.trace import read_visits, replayed_pool, replayed_span

    if args.trace is None:
        name = args.pool or "spread"
        return synthetic_pool(name, args.prompts or 1000), f"the {name} pool"
    if args.prompts:
        raise UserError("a trace has its own prompts. Remove --prompts.")
    visits = replayed_span(read_visits(args.trace / "history.csv" if args.trace.is_dir() else args.trace))
    return replayed_pool(visits), f"epochs {visits[:, 3].min()} to {visits[:, 3].max()} of the trace"


def _config(label: str, shared: dict[str, int]) -> "AllocatorConfig":
    """The config that `NAME [KEY=VALUE ...]` describes."""
    from pydantic import ValidationError

    from cero.allocation import AllocatorConfig
    from cero.config.yaml_text import parse_yaml

    name, *settings = re.split(r"\s+(?=[\w.]+=)", label.strip())
    values: dict[str, Any] = {**shared, "name": name}
    for setting in settings:
        key, _, text = setting.removeprefix("allocator.").partition("=")
        if key in ("name", "epochs", "rollouts_per_prompt", "budget"):
            raise UserError(
                f"--allocator {label!r} cannot set {key}. "
                "All rules share one budget: set it with --epochs and --rollouts-per-prompt."
            )
        section, _, leaf = key.rpartition(".")
        try:
            (values.setdefault(section, {}) if section else values)[leaf] = parse_yaml(text, setting)
        except (UserError, TypeError) as error:
            raise UserError(f"--allocator {label!r}: cannot read {setting!r}. Write KEY=VALUE.") from error
    try:
        return AllocatorConfig.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            message = f"no such setting. The allocator's are {', '.join(AllocatorConfig.model_fields)}"
        where = "".join(f"{part}: " for part in problem["loc"])
        raise UserError(f"--allocator {label!r}: {where}{message}.") from error


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)
