"""`cero eval`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from cero.cli.ranks import NPROC_HELP, run_as_rank
from cero.distributed.launch import prepare_environment, ranks_to_start, start_ranks
from cero.garbage import loading_libraries

if TYPE_CHECKING:
    from cero.distributed.world import World
    from cero.runs.saved_runs import EvaluationJob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a run folder, a checkpoint, a model folder or a hub id")
    parser.add_argument("--step", metavar="N", help="the run's checkpoint of this step, or `best`")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as eval.temperature=0.6")
    parser.add_argument(
        "--set",
        action="append",
        dest="sets",
        metavar="SET",
        help="a benchmark name, file or hub id; repeatable (default: the config's, or else AIME 24 to 26 and AMC23)",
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
    if (ranks := ranks_to_start(args.nproc)) > 1:
        _job(args)  # a mistake is reported once, and not by every rank
        return start_ranks(ranks, ["eval", *args.command_line, "--nproc", "1"])
    prepare_environment()
    job = _job(args)

    def work(world: "World") -> int:
        with loading_libraries():
            from cero.evaluation.scores import format_scores
            from cero.training.standalone_evaluation import evaluate_model

        scores = evaluate_model(
            job.config,
            world,
            args.output or job.parent,
            weights=job.weights,
            steps=job.steps,
            rules=job.rules,
        )
        if world.is_main:
            print(json.dumps(scores, indent=2) if args.json else format_scores(scores))
        return 0

    return run_as_rank(work, job.config.trainer.timeout_minutes)


def _job(args: argparse.Namespace) -> "EvaluationJob":
    with loading_libraries():
        from cero.runs.saved_runs import evaluation_job

    overrides = list(args.overrides)
    if args.sets:
        overrides.append(f"eval.sets={json.dumps(args.sets)}")
    if args.samples is not None:
        overrides.append(f"eval.samples={args.samples}")
    return evaluation_job(args.model, args.step, args.config, overrides)
