"""`cero report`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="a run folder, finished or still going"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="replaced only if it is an earlier report (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from cero.report import write_report

    write_report([folder.expanduser() for folder in args.runs], args.output.expanduser())
    print(f"Wrote {args.output}")
    return 0
