"""`cero doctor`."""

import argparse

from cero.cli.ranks import NPROC_HELP, run_as_rank
from cero.distributed.launch import prepare_environment, ranks_to_start, start_ranks
from cero.garbage import loading_libraries

TIMEOUT_MINUTES = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nproc", type=int, metavar="N", help=NPROC_HELP)


def run(args: argparse.Namespace) -> int:
    ranks = ranks_to_start(args.nproc)
    from cero.distributed.world import require_usable_gpus

    require_usable_gpus()
    if ranks > 1:
        return start_ranks(ranks, ["doctor"])
    prepare_environment()
    with loading_libraries():
        from cero.training.doctor import examine

    return run_as_rank(examine, TIMEOUT_MINUTES)
