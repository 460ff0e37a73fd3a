"""`cero export`."""

import argparse
import os
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder, or one of its checkpoints")
    parser.add_argument("output", type=Path, metavar="OUT", help="a new or empty folder")
    parser.add_argument("--step", metavar="N", help="the checkpoint's step, or `best` (default: the newest)")


def run(args: argparse.Namespace) -> int:
    os.environ.setdefault("DS_ACCELERATOR", "cpu")  # reading its files imports DeepSpeed
    from cero.runs.saved_runs import export

    print(f"Wrote {export(args.run, args.step, args.output)} to {args.output}.")
    return 0
