"""`cero train`, also known as `cero-train`."""

import argparse
from typing import TYPE_CHECKING

from cero.cli.ranks import NPROC_HELP, run_as_rank
from cero.distributed.launch import EXIT_INTERRUPTED, EXIT_STOPPED, ranks_to_start, start_ranks
from cero.errors import UserError
from cero.garbage import loading_libraries
from cero.training.signals import Stopped, StopRequest

if TYPE_CHECKING:
    from cero.distributed.world import World


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", required=True, metavar="FILE", help="a YAML file, or a shipped config's name"
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as allocator.name=uniform")
    parser.add_argument(
        "--dry-run", action="store_true", help="check the config and data, and estimate the run"
    )
    parser.add_argument("--nproc", type=int, metavar="N", help=NPROC_HELP)
    parser.add_argument(
        "--gpu-gib", type=float, metavar="GIB", help="each GPU's memory, for a dry run made elsewhere"
    )


def run(args: argparse.Namespace) -> int:
    from cero.config import load_config

    config = load_config(args.config, args.overrides)
    if args.gpu_gib is not None and not (args.dry_run and 0 < args.gpu_gib < 10_000):
        raise UserError("--gpu-gib goes with --dry-run, and takes a size such as 24.")
    if args.dry_run:
        with loading_libraries():
            from cero.training.preflight.dry_run import print_dry_run

        print_dry_run(config, args.nproc, args.gpu_gib)
        return 0

    with StopRequest(exit_on_second=True) as stop:
        if (ranks := ranks_to_start(args.nproc)) > 1:
            arguments = ["train", "--config", args.config, *args.overrides]
            return EXIT_STOPPED if stop.made else start_ranks(ranks, arguments)

        def work(world: "World") -> int:
            with loading_libraries():
                from cero.training.start import train

            try:
                train(config, world, stop, stop.is_older_than)
            except Stopped:
                return EXIT_INTERRUPTED if any(world.gather(stop.interrupted)) else EXIT_STOPPED
            return 0

        return run_as_rank(work, config.trainer.timeout_minutes)
