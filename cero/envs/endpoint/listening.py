"""The server's socket, and the address by which agents find it."""

import ipaddress
import resource
import socket

import psutil

from cero.errors import UserError

BACKLOG = 4096  # a step's agents all connect at once
OPEN_FILES = 2**16  # each agent holds a few, and the usual limit is 1024


def listen(host: str) -> socket.socket:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(OPEN_FILES, hard)), hard))
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        return socket.create_server((address[0], 0, *address[2:]), family=family, backlog=BACKLOG)
    except (OSError, UnicodeError) as error:
        raise UserError(
            f"the agents' endpoint cannot listen on {host!r}: {error}. Set environment.endpoint.host to "
            "an address of this machine."
        ) from None


def url_of(host: str, port: int) -> str:
    """From a socket's own address."""
    address = ipaddress.ip_address(host)
    if address.is_unspecified:
        host = _outward_address(socket.AF_INET6 if address.version == 6 else socket.AF_INET)
    return f"http://[{host}]:{port}/v1" if address.version == 6 else f"http://{host}:{port}/v1"


def _outward_address(family: socket.AddressFamily) -> str:
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if name in up and entry.family == family:
                address = ipaddress.ip_address(entry.address)
                if not (address.is_loopback or address.is_link_local):
                    return entry.address
    return "::1" if family == socket.AF_INET6 else "127.0.0.1"
