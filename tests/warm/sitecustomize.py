"""Python runs this as it starts. A rank then has a fork of server.py do its work, and stands in for that fork.

The fork gets the rank's arguments, variables, folder, streams and signals, and the rank ends as the fork does.
Launchers run as they always do.
"""

import json
import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def stand_in(address):
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, FORWARDED)  # until there is a fork to send them to
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], [0, 1, 2])
        request = [sys.orig_argv[1:], dict(os.environ), str(Path.cwd()), sys.path, list(blocked)]
        server.sendall(json.dumps(request).encode() + b"\n")
        replies = server.makefile()
        fork = int(replies.readline())

        def forward(number, _frame):
            with suppress(ProcessLookupError):  # it has just ended
                os.kill(fork, number)

        for number in FORWARDED:
            signal.signal(number, forward)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, FORWARDED)
        code = int(replies.readline())
    if code < 0:
        if -code != signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        signal.raise_signal(-code)
    os._exit(code)


if "CERO_TEST_FORKS" in os.environ and ("RANK" in os.environ or "--nproc=1" in sys.orig_argv):
    try:
        stand_in(os.environ.pop("CERO_TEST_FORKS"))  # what the fork starts in turn is no rank
    except (OSError, ValueError) as error:  # Python would print it and go on
        print(f"the fork server is gone: {error!r}", file=sys.stderr, flush=True)
        os._exit(70)
