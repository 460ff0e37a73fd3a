"""The server's socket, and the address by which agents find it."""

import ipaddress
import os
import re
import resource
import socket

import psutil

from cero.config.environment import EndpointConfig
from cero.distributed.launch import all_ranks_are_local
from cero.errors import UserError

STATED_PORT = re.compile(r"^(https?://[^/]+:)(\d+)(?=/|$)")
BACKLOG = 4096  # a step's agents all connect at once
OPEN_FILES = 2**16  # each agent holds a few, and the usual limit is 1024


def listen(config: EndpointConfig) -> tuple[socket.socket, str]:
    """This rank's socket, and the base URL that its agents are given."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(OPEN_FILES, hard)), hard))
    port = config.port + int(os.environ.get("LOCAL_RANK", 0)) if config.port else 0
    try:
        found = socket.getaddrinfo(config.host, None, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        listening = socket.create_server((address[0], port, *address[2:]), family=family, backlog=BACKLOG)
    except (OSError, UnicodeError, OverflowError) as error:
        fix = ", and environment.endpoint.port to one that is free" if port else ""
        raise UserError(
            f"the agents' endpoint cannot listen on {config.host!r}{f' at port {port}' if port else ''}: {error}. "
            f"Set environment.endpoint.host to an address of this machine{fix}."
        ) from None
    host, port = listening.getsockname()[:2]
    try:
        return listening, public_url(config.public_url, port) if config.public_url else url_of(host, port)
    except UserError:
        listening.close()
        raise


def public_url(stated: str, port: int) -> str:
    """Only the rank that made a key knows it, so each rank needs an address of its own."""
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    local_rank, url = int(os.environ.get("LOCAL_RANK", 0)), stated.rstrip("/").removesuffix("/v1")
    if ranks > 1 and "{rank}" not in url:
        if not all_ranks_are_local() and "{hostname}" not in url:
            raise UserError(
                "on several nodes, environment.endpoint.public_url needs {hostname} or {rank} in it."
            )
        if "{port}" not in url:
            url, found = STATED_PORT.subn(lambda own: f"{own[1]}{int(own[2]) + local_rank}", url)
            if not found:
                raise UserError(
                    "with several ranks, environment.endpoint.public_url needs a port, {port} or {rank}."
                )
    own = {"hostname": socket.gethostname(), "port": str(port), "rank": os.environ.get("RANK", "0")}
    for name, value in own.items():
        url = url.replace(f"{{{name}}}", value)
    if "{" in url:
        raise UserError(
            "environment.endpoint.public_url can hold only {hostname}, {port} and {rank} in braces."
        )
    return f"{url}/v1"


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
