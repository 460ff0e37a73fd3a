"""`server_guard.py PARENT COMMAND...` runs a server, and ends it and its children once PARENT has died.

A busy server does not read its input, and so never sees it close. This runs in a process group of its own, and by its
path, so it imports nothing of CERO's.
"""

import os
import signal
import sys
import time
from threading import Thread

POLL_SECONDS, GRACE_SECONDS = 0.5, 2.0


def guard(parent: int, command: list[str]) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it goes to the whole group, and is for the server
    server = os.posix_spawnp(
        command[0], command, os.environ, setsigmask=(), setsigdef=(signal.SIGTERM, signal.SIGPIPE)
    )
    os.closerange(0, 2)  # so that the pipes close when the server's ends do
    (waiting := Thread(target=os.waitpid, args=(server, 0), daemon=True)).start()
    while os.getppid() == parent and waiting.is_alive():
        waiting.join(POLL_SECONDS)
    if os.getppid() != parent:
        os.killpg(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    guard(int(sys.argv[1]), sys.argv[2:])
