"""Telling an error that the model may have caused from one that it cannot have."""

import re
from collections.abc import Iterator

from cero.errors import ToolUnavailableError
from cero.user_code.caller import OverdueError, SpentError
from cero.user_code.command import CommandError
from cero.user_code.guard import JOB_SIGNALS, SIGNALLED

EXIT_UNAVAILABLE = 75  # EX_TEMPFAIL
# Of the standard library, requests, httpx, aiohttp and the API clients, which share no base class.
CONNECTION_ERROR = re.compile(
    r"(\w+\.)*(\w*Connect\w*Error|ConnectTimeout|NetworkError|RemoteProtocolError|APITimeoutError"
    r"|URLError|gaierror|ToolUnavailableError)"
)
NODE_CONNECTION_ERROR = re.compile(r"code: '(ECONNREFUSED|ECONNRESET|ENOTFOUND|EAI_AGAIN)'")
TRACEBACK = "Traceback (most recent call last):"


def is_unavailable(error: Exception) -> bool:
    """For a tool's error."""
    return any(isinstance(cause, ToolUnavailableError | ConnectionError) for cause in _causes(error))


def spares_the_model(error: Exception) -> bool:
    """For an agent's error. The episode is then tried again, and never penalised."""
    if isinstance(error, CommandError):
        if error.status in (None, EXIT_UNAVAILABLE, *(SIGNALLED + number for number in JOB_SIGNALS)):
            return True
        return _ends_in_a_connection_error(error.stderr)
    if isinstance(error, OverdueError | SpentError):
        return True
    for cause in _causes(error):
        # urllib reports an HTTP status as a URLError too, though the server was reached.
        kinds = [kind.__name__ for kind in type(cause).__mro__]
        if "HTTPError" not in kinds[:1] and any(map(CONNECTION_ERROR.fullmatch, kinds)):
            return True
    return False


def _ends_in_a_connection_error(stderr: str) -> bool:
    """In a Python traceback, an error's name begins a line, after the bars of any group that holds it."""
    names = (line.lstrip(" |").partition(":")[0] for line in stderr.rpartition(TRACEBACK)[2].splitlines())
    return any(map(CONNECTION_ERROR.fullmatch, names)) or bool(NODE_CONNECTION_ERROR.search(stderr))


def _causes(error: BaseException | None, depth: int = 16) -> Iterator[BaseException]:
    """HTTP clients wrap a refused connection in errors of their own."""
    if error is not None and depth:
        yield error
        for inner in (error.__cause__ or error.__context__, *getattr(error, "exceptions", ())):
            yield from _causes(inner, depth - 1)
