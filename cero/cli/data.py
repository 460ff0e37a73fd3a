"""`cero data`: show how a problem file is read."""

import argparse
import json
from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cero.errors import UserError

OPTIONS = {
    "prompt_column": "the column of problems or message lists; a.b is a nested field",
    "answer_column": "the column of golds; a.b is a nested field",
    "image_column": "the column of images, or several as a+b",
    "pass_rate_column": "a column of known pass rates from 0 to 1",
    "split": "the split of a hub set or folder",
    "subset": "the subset of a hub set or folder",
    "encoding": "a text file's encoding, where it is not UTF-8 and has no byte-order mark",
    "several_golds": "what a list of golds means: equal, parts or alternatives",
    "choice_gold": "how a gold names a choice: from_0, from_1 or text",
    "ignore_columns": "columns to keep out of the prompt, as a+b",
    "decimal_mark": "whether the gold 2,5 is a list (point) or 2.5 (comma)",
    "lost_backslashes": "restore or keep LaTeX whose backslash became a control character",
    "suspect_rows": "drop or keep the rows whose gold is probably damaged",
}
CHOICES = {
    "several_golds": ("equal", "parts", "alternatives"),
    "choice_gold": ("from_0", "from_1", "text"),
    "decimal_mark": ("point", "comma"),
    "lost_backslashes": ("restore", "keep"),
    "suspect_rows": ("drop", "keep"),
}
SHOWN_CHARACTERS = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="FILE", help="a file, a dataset folder, a hub id or a benchmark's name"
    )
    for name, meaning in OPTIONS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", metavar="NAME", help=meaning, choices=CHOICES.get(name)
        )
    parser.add_argument(
        "--max-dropped", type=float, metavar="SHARE", help="of the rows; an evaluation set allows 0"
    )
    parser.add_argument(
        "--own-reward", action="store_true", help="read it as for your own reward: any gold, or none"
    )
    parser.add_argument(
        "--environment", action="store_true", help="read it as for an environment: a row needs no prompt"
    )
    parser.add_argument("--sample", type=int, default=3, metavar="N", help="problems to show (default: 3)")
    parser.add_argument("--json", action="store_true", help="print JSON alone")


def run(args: argparse.Namespace) -> int:
    from cero.config.data import DataConfig
    from cero.images.store import ImageStore, using

    with (
        TemporaryDirectory(prefix="cero-data-") as scratch,
        using(ImageStore(Path(scratch), DataConfig().max_image_pixels, blank=True)),
    ):
        return _show(args)


def _show(args: argparse.Namespace) -> int:
    from cero.config.data import SourceOptions
    from cero.config.reward import RewardConfig
    from cero.console import printable
    from cero.data.bare_rows import bare_problems, labelled
    from cero.data.instructing import forms_asked
    from cero.data.instructions import FORM_NAMES
    from cero.data.problems import counted, load_problems
    from cero.data.sources import ARITHMETIC, BENCHMARKS, Source
    from cero.reward import Grader

    if args.sample < 0:
        raise UserError("--sample is negative. Give 0 or more.")
    if not args.source or args.source == ARITHMETIC:
        raise UserError(f"{args.source!r} is not read from a file. Give a file, a folder or a hub id.")
    if args.max_dropped is not None and not 0 <= args.max_dropped <= 1:
        raise UserError("--max-dropped is a share of the rows. Give a number from 0 to 1.")
    stated = {name: getattr(args, name) for name in SourceOptions.model_fields}
    options = SourceOptions(**{name: value for name, value in stated.items() if value != ""})
    source = Source(args.source, options, args.source in BENCHMARKS, args.pass_rate_column)
    if args.environment and (bare := bare_problems(source)):
        found = replace(bare, entries=list(map(labelled, bare.entries)))
    elif args.own_reward or args.environment:
        found = load_problems(
            source,
            lambda golds: [True] * len(golds),
            for_math=False,
            keep_rows=True,
            keep_copies=args.environment,
        )
    else:
        with Grader(RewardConfig()) as grader:
            found = load_problems(source, grader.usable_golds, near_misses=grader.near_misses)
    asks_for = Counter(form for entry in found.entries for form in sorted(forms_asked(entry.messages)))
    sample = found.entries[: args.sample]

    if args.json:
        report: dict[str, Any] = {
            "format": found.description,
            "prompt_column": found.schema.prompt or None,
            "answer_column": found.schema.answer,
            "rows": found.rows,
            "prompts": len(found.entries),
            "duplicates": found.duplicates,
            "dropped": found.dropped,
            "asks_for": asks_for,
            "warnings": found.warnings(),
            "refusals": found.faults,
            "sample": [
                {"id": p.id, "problem": p.text, "gold": p.gold, "pass_rate": p.pass_rate}
                for p in (entry.problem for entry in sample)
            ],
        }
        print(json.dumps(report, indent=2))
        return _status(found.faults)

    lines = [found.summary(), *found.drop_lines(), counted(len(found.entries), "usable prompt")]
    lines += [
        f"a request for {FORM_NAMES[form]} is in {counted(n, 'prompt')}" for form, n in asks_for.items()
    ]
    lines += [f"warning: {warning}" for warning in found.warnings()]
    for entry in sample:
        lines += ["", f"{found.places([entry.number])}, id {entry.problem.id}"]
        lines += [
            f"  problem: {_shortened(entry.problem.text)}",
            *([f"  prefill: {_shortened(entry.prefill)}"] if entry.prefill else []),
            *([f"  tools:   {', '.join(t['name'] for t in entry.tools)}"] if entry.tools else []),
            f"  gold:    {_shortened(entry.problem.gold)}",
        ]
    print(*map(printable, lines), sep="\n")
    return _status(found.faults)


def _status(faults: list[str]) -> int:
    """Once the findings are shown."""
    if faults:
        raise UserError(f"a run would refuse this source: {' '.join(faults)}")
    return 0


def _shortened(text: str) -> str:
    hidden = len(text) - SHOWN_CHARACTERS
    return f"{text[:SHOWN_CHARACTERS]} [and {hidden:,} more characters]" if hidden > 0 else text
