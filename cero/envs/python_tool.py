"""The built-in `python` tool: pydantic-monty's interpreter, in worker processes."""

import ast
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any

from cero.config.environment import PythonConfig
from cero.envs.tools import BadCallError, Tool, schema_of
from cero.errors import UserError

MOST_PRINTED_BYTES = 1 << 20
STALLED = 20  # times the CPU limit on the clock. The worker is then not being served
FIXED: Any = {"datetime": datetime(2025, 1, 1), "random_start": {"seed": 0}, "sleep": "zero"}


@asynccontextmanager
async def python_tool(config: PythonConfig) -> AsyncIterator[Tool]:
    try:
        import pydantic_monty as monty
    except ImportError as error:
        raise UserError("the python tool needs pydantic-monty. Install it with the `tools` extra.") from error
    limits: Any = {"max_feed_duration_secs": config.seconds, "max_memory": config.memory_mb << 20}
    too_slow = f"TimeoutError: the code ran for more than {config.seconds:g} seconds"

    async def python(code: str) -> str:
        """Runs Python, and gives what it prints and the value of its last line. Each call starts afresh. There are
        no files, no network and no third-party modules.

        Args:
            code: The program.
        """
        printed = monty.CollectString(MOST_PRINTED_BYTES)
        try:
            async with pool.checkout(limits=limits, os_policy=FIXED) as session:
                await session.feed_run(_printing_its_value(code), print_callback=printed)
        except monty.MontyCrashedError as error:
            if not error.timed_out:
                raise
            raise BadCallError(too_slow) from error
        except monty.MontyError as error:
            cause = error.exception()
            # Their own messages hold a timing or a size, and what was printed depends on it.
            if isinstance(cause, TimeoutError):
                raise BadCallError(too_slow) from error
            if isinstance(cause, MemoryError):
                raise BadCallError("MemoryError: the code held or printed too much") from error
            before = f"\nIt had printed:\n{printed.output}" if printed.output else ""
            raise BadCallError(f"{type(cause).__name__}: {cause}{before}") from error
        return printed.output.rstrip("\n") or "It printed nothing."

    async with monty.AsyncMonty(execution_clock="cpu", request_timeout=10 + STALLED * config.seconds) as pool:
        yield Tool(schema_of(python), python, limits_itself=True)


def _printing_its_value(code: str) -> str:
    """Inside the sandbox, since a small value can have a huge text."""
    code = code.encode(errors="replace").decode()
    try:
        with warnings.catch_warnings(action="ignore"):
            *_, last = ast.parse(code).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the sandbox says what is wrong
        return f"{code}\nNone"
    if not isinstance(last, ast.Expr):
        return code
    lines = code.encode().splitlines(keepends=True)
    before = b"".join([*lines[: last.lineno - 1], lines[last.lineno - 1][: last.col_offset]]).decode()
    return f"{before}_ = ({ast.get_source_segment(code, last)})\nif _ is not None:\n    print(repr(_))"
