"""Trains a built-in model as its shipped weights were trained: `python -m scripts.make_builtin_models tiny OUT`.

Rounding differs between kinds of CPU, so the result is a model like the shipped one, and not the same one.
"""

import argparse
from pathlib import Path

from cero.models.builtin import BUILTIN, WEIGHTS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=sorted(folder.name for folder in WEIGHTS.iterdir()))
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    if args.output.exists():
        parser.error(f"{args.output} exists. Choose a new folder")
    dict(BUILTIN.values())[args.name](args.output)


if __name__ == "__main__":
    main()
