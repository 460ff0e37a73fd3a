"""Running a user's program, so that none of its processes outlives the call."""

import asyncio
import os
import re
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from threading import Thread
from typing import IO

from cero.credentials.scrubbing import scrubbed
from cero.distributed.variables import NO_TELEMETRY
from cero.user_code.guard import guarded

KEPT_BYTES, SHOWN_CHARACTERS = 64 * 2**10, 2000
PIPE_BYTES = 2**20  # the most that a pipe can be made to hold
REPEAT_SECONDS = 0.1
LOOPBACK = ("localhost", "127.0.0.1", "::1")
# What a program needs to start, to find its libraries and to reach a server. None of these is a credential.
INHERITED = re.compile(
    r"PATH|HOME|USER|LOGNAME|SHELL|TERM|TZ|TMPDIR|LANG|LANGUAGE|LC_[A-Z]+|XDG_[A-Z]+_(HOME|DIR)"
    r"|PYTHON(PATH|HOME|UTF8|UNBUFFERED|HASHSEED|DONTWRITEBYTECODE)|VIRTUAL_ENV|CONDA_PREFIX|NODE_PATH|JAVA_HOME"
    r"|LD_LIBRARY_PATH|CUDA_VISIBLE_DEVICES|OMP_NUM_THREADS|HF_HOME|HF_HUB_OFFLINE"
    r"|SSL_CERT_(FILE|DIR)|(REQUESTS|CURL)_CA_BUNDLE|NODE_EXTRA_CA_CERTS"
)
PROXY = re.compile(r"(http|https|all|no)_proxy", re.IGNORECASE)


class CommandError(Exception):
    """A command failed. `status` is None if it could not be started, and `stderr` is the end of what it wrote there."""

    def __init__(self, status: int | None, stderr: str) -> None:
        super().__init__(status, stderr)
        self.status, self.stderr = status, stderr

    def __str__(self) -> str:
        how = "could not be started" if self.status is None else f"exited with status {self.status}"
        return f"the command {how}: {self.stderr}".removesuffix(": ")


def own_variables() -> dict[str, str]:
    """Those of this process's variables that a user's program may see."""
    variables = dict(NO_TELEMETRY)
    for name, value in os.environ.items():
        is_open_proxy = PROXY.fullmatch(name) and "@" not in value  # one with a login is a credential
        if INHERITED.fullmatch(name) or name in NO_TELEMETRY or is_open_proxy:
            variables[name] = value
    given = ",".join(variables.get(name, "") for name in ("no_proxy", "NO_PROXY"))
    direct = dict.fromkeys([*given.replace(",", " ").split(), *LOOPBACK])
    # Clients take a star for every host only where it stands alone.
    return variables | dict.fromkeys(("no_proxy", "NO_PROXY"), "*" if "*" in direct else ",".join(direct))


async def run_command(
    command: Sequence[str], variables: Mapping[str, str], stdin: bytes, cwd: str | None = None
) -> str:
    """Returns the end of its output. However this ends, even by cancellation, it first ends the command's processes."""
    # Not asyncio's subprocess, which kills the guard alone if it is cancelled as it starts.
    try:
        with tempfile.TemporaryFile() as given:  # unlike a pipe, it need not be read
            given.write(stdin)
            given.seek(0)
            guard = subprocess.Popen(
                guarded(list(command)),
                stdin=given,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=variables,
                cwd=cwd,
                start_new_session=True,
            )
    except (OSError, ValueError) as error:
        raise CommandError(None, scrubbed(str(error))) from None
    assert guard.stdout and guard.stderr
    with _Tail(guard.stdout) as stdout, _Tail(guard.stderr) as stderr:
        await _ended(guard)
    if guard.returncode:
        raise CommandError(guard.returncode, _last_lines(scrubbed(stderr.text()).rstrip()))
    return stdout.text()


def _last_lines(text: str) -> str:
    if len(text) <= SHOWN_CHARACTERS:
        return text
    end = text[-SHOWN_CHARACTERS:]
    return end.partition("\n")[2] or end


async def _ended(guard: subprocess.Popen[bytes]) -> None:
    status = Future[int]()
    Thread(target=lambda: status.set_result(guard.wait()), name="cero-command", daemon=True).start()
    ended = asyncio.wrap_future(status)
    try:
        await asyncio.shield(ended)
    except asyncio.CancelledError:
        while not ended.done():
            guard.terminate()  # again and again, since a guard that is still starting may ignore it
            try:
                await asyncio.wait([ended], timeout=REPEAT_SECONDS)
            except asyncio.CancelledError:
                continue
        raise


class _Tail:
    """Reads a pipe on the running loop, and keeps the end."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._kept, self._loop = pipe, b"", asyncio.get_running_loop()

    def __enter__(self) -> "_Tail":
        os.set_blocking(self._pipe.fileno(), False)
        self._loop.add_reader(self._pipe, self._read)
        return self

    def __exit__(self, *_: object) -> None:
        self._read()
        self._loop.remove_reader(self._pipe)
        self._pipe.close()

    def _read(self) -> None:
        try:
            data = os.read(self._pipe.fileno(), PIPE_BYTES)
        except BlockingIOError:
            return
        self._kept = (self._kept + data)[-KEPT_BYTES:]
        if not data:
            self._loop.remove_reader(self._pipe)

    def text(self) -> str:
        return self._kept.decode(errors="replace")
