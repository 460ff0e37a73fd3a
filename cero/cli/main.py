"""The `cero` and `cero-train` entry points."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from cero import __version__
from cero.cli.leftovers import Leftovers
from cero.distributed.variables import own_environment
from cero.errors import TrainingError, UserError
from cero.garbage import own_the_process

COMMANDS = {
    "train": "Train a model, or resume its training.",
    "eval": "Measure avg@k and pass@k of a model or a run.",
    "data": "Show how a problem file is read.",
    "grade": "Grade rows of gold and response.",
    "simulate": "Compare allocators without a model.",
    "report": "Write one HTML file that compares runs.",
    "export": "Write a checkpoint as a Hugging Face folder.",
    "doctor": "Try the whole stack on this machine's devices.",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _command_line() if argv is None else list(argv)
    parser = argparse.ArgumentParser(prog="cero", description="RL post-training with a rollout budget.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    # Only the chosen command is imported, which keeps --help quick.
    name = arguments[0] if arguments and arguments[0] in COMMANDS else parser.parse_args(arguments).command
    run = _run_as_the_process if argv is None else _run
    return run(name, f"cero {name}", arguments[1:])


def train_main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        return _run_as_the_process("train", "cero-train", _command_line())
    return _run("train", "cero-train", argv)


def _command_line() -> list[str]:
    """Under an ASCII locale Python mangles arguments, paths and output alike, so it starts again in UTF-8."""
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "PYTHONUTF8": "1"})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    own_the_process()
    return sys.argv[1:]


def _run_as_the_process(name: str, program: str, arguments: Sequence[str]) -> int:
    leftovers = Leftovers()
    code = _run(name, program, arguments)
    leftovers.exit_soon(code)
    return code


@own_environment()
def _run(name: str, program: str, arguments: Sequence[str]) -> int:
    command = importlib.import_module(f"cero.cli.{name}")
    parser = argparse.ArgumentParser(prog=program, description=COMMANDS[name])
    command.add_arguments(parser)
    parser.set_defaults(command_line=list(arguments))
    try:
        return command.run(parser.parse_intermixed_args(arguments))
    except (UserError, TrainingError) as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
