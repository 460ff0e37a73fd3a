"""Python runs this as each agent starts. It refuses every host but loopback, and notes it for the driver."""

import os
import sys
from pathlib import Path
from typing import Any

LOOPBACK = ("127.0.0.1", "::1", "localhost", None)


def keep_to_loopback(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if (host.decode() if isinstance(host, bytes) else host) not in LOOPBACK:
        with Path(os.environ["REFUSED_HOSTS"]).open("a") as log:
            print(Path(sys.argv[0]).name, host, file=log)
        raise PermissionError(f"{host} is not loopback")


sys.addaudithook(keep_to_loopback)
