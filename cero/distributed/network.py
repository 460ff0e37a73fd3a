"""The interface over which several nodes' ranks talk.

gloo takes the address that the host's name resolves to, which on many clusters is a loopback address.
"""

import ipaddress
import os
import socket
from typing import Any

import psutil


def choose_interface(store: Any, rank: int, size: int) -> None:
    """Every rank calls this, before gloo starts. It takes the interface that leads to another node."""
    address = _own_address_towards(os.environ["MASTER_ADDR"])
    store.set(f"address/{rank}", address)
    if _is_loopback(address):  # this is the first node, and its own name is loopback to it
        others = (store.get(f"address/{other}").decode() for other in range(size))
        address = _own_address_towards(next((each for each in others if not _is_loopback(each)), address))
    for name, own in psutil.net_if_addrs().items():
        if any(each.address == address for each in own):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    os.environ.setdefault("VLLM_HOST_IP", address)


def _own_address_towards(host: str) -> str:
    found = socket.getaddrinfo(host, os.environ["MASTER_PORT"], type=socket.SOCK_DGRAM)
    family, kind, _, _, target = min(found, key=lambda each: each[0] != socket.AF_INET)
    with socket.socket(family, kind) as probe:
        probe.connect(target)  # which only looks the route up, and sends nothing
        return probe.getsockname()[0]


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
