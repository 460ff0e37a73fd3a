"""`cero report`."""

import argparse
import re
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
    parser.add_argument(
        "--groups",
        type=_count,
        default=200,
        metavar="N",
        help="how many groups' transcripts the page holds; 0 leaves them out (default: %(default)s)",
    )
    parser.add_argument(
        "--steps", type=_steps, metavar="FIRST[-LAST]", help="take the transcripts from these steps only"
    )


def run(args: argparse.Namespace) -> int:
    from cero.report import write_report

    write_report(
        [folder.expanduser() for folder in args.runs], args.output.expanduser(), args.groups, args.steps
    )
    print(f"Wrote {args.output}")
    return 0


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is no count. Give a whole number, such as 500")
    return int(text)


def _steps(text: str) -> range:
    ends = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
    if not ends or not (steps := range(int(ends[1]), int(ends[2] or ends[1]) + 1)):
        raise argparse.ArgumentTypeError(
            f"{text!r} names no steps. Give one, such as 12, or a span, such as 10-20"
        )
    return steps
