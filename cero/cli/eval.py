"""`cero eval`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from cero.cli.ranks import NPROC_HELP, run_as_rank
from cero.errors import UserError
from cero.runtime.launch import ranks_to_start, start_ranks
from cero.runtime.run_folder import CONFIG, FINAL, IDENTITY

if TYPE_CHECKING:
    from cero.config import Config
    from cero.runtime.world import World

BENCHMARKS = ["aime24", "aime25", "aime26", "amc23"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a run folder, a model folder or a hub id")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as eval.temperature=0.6")
    parser.add_argument(
        "--set",
        action="append",
        dest="sets",
        metavar="SET",
        help=f"a benchmark name, file or hub id; repeatable (default: the config's, or else {' '.join(BENCHMARKS)})",
    )
    parser.add_argument("--samples", "-k", type=int, metavar="K", help="responses a problem (default: 16)")
    parser.add_argument(
        "--config", metavar="FILE", help="the prompt and sampling settings (default: the run's)"
    )
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="results go in a new folder under this one"
    )
    parser.add_argument("--json", action="store_true", help="print every score as JSON")
    parser.add_argument("--nproc", type=int, metavar="N", help=NPROC_HELP)


def run(args: argparse.Namespace) -> int:
    is_run = (Path(args.model) / IDENTITY).is_file()
    config = _config(args, is_run)
    parent = args.output or (Path(args.model) / "evaluations" if is_run else Path("runs/evaluations"))
    if (ranks := ranks_to_start(args.nproc)) > 1:
        return start_ranks(ranks, ["eval", *args.command_line, "--nproc", "1"])

    def work(world: "World") -> int:
        from cero.evaluation.scores import format_scores
        from cero.evaluation.standalone import evaluate_model

        scores = evaluate_model(config, world, parent)
        if world.is_main:
            print(json.dumps(scores, indent=2) if args.json else format_scores(scores))
        return 0

    return run_as_rank(work, config.trainer.timeout_minutes)


def _config(args: argparse.Namespace, is_run: bool) -> "Config":
    from cero.config.loading import build_config, load_config

    model = Path(args.model) / FINAL if is_run else args.model
    if is_run and not Path(model).is_dir():
        raise UserError(
            f"the run in {args.model} has no {FINAL}/ yet. Let it finish, or end it with trainer.max_steps."
        )
    overrides = [f"model.path={model}", *args.overrides]
    if args.sets:
        overrides.append(f"eval.sets={json.dumps(args.sets)}")
    if args.samples is not None:
        overrides.append(f"eval.samples={args.samples}")
    file = args.config or (Path(args.model) / CONFIG if is_run else None)
    config = load_config(file, overrides) if file else build_config({"output_dir": "runs"}, overrides)
    return (
        config
        if config.eval.sets
        else build_config(config.model_dump(), [f"eval.sets={','.join(BENCHMARKS)}"])
    )
