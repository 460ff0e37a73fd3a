"""How a sandbox elsewhere finds its rank's endpoint."""

import socket

import pytest

from cero.config.environment import EndpointConfig
from cero.envs.endpoint.listening import public_url
from cero.envs.endpoint.server import Endpoint, shared_endpoint
from cero.errors import UserError
from tests.commands import free_port


@pytest.fixture
def as_rank(monkeypatch):
    def become(rank, local_rank, ranks, on_this_node):
        values = {
            "RANK": rank,
            "LOCAL_RANK": local_rank,
            "WORLD_SIZE": ranks,
            "LOCAL_WORLD_SIZE": on_this_node,
        }
        for name, value in values.items():
            monkeypatch.setenv(name, str(value))

    return become


def test_each_rank_takes_its_own_port_which_its_tasks_share(as_rank):
    as_rank(1, 1, 2, 2)
    config = EndpointConfig(port=(port := free_port()) - 1, public_url="https://gate.example/{rank}")
    with shared_endpoint("m", config) as first, shared_endpoint("m", config) as second:
        assert first is second and first.base_url == "https://gate.example/1/v1"
        socket.create_connection(("127.0.0.1", port)).close()
        with pytest.raises(UserError, match=f"at port {port}"), Endpoint("m", config):
            pass


@pytest.mark.parametrize(
    ("rank", "stated", "given"),
    [
        ((0, 0, 1, 1), "https://gate.example/v1/", "https://gate.example/v1"),
        ((3, 3, 4, 4), "http://trainer:9000", "http://trainer:9003/v1"),
        ((5, 1, 8, 4), "http://{hostname}:{port}", f"http://{socket.gethostname()}:8001/v1"),
    ],
)
def test_the_public_address(as_rank, rank, stated, given):
    as_rank(*rank)
    assert public_url(stated, 8001) == given


@pytest.mark.parametrize(
    ("rank", "stated"),
    [
        ((1, 1, 2, 2), "https://gate.example"),
        ((4, 0, 8, 4), "http://one:{port}"),
        ((0, 0, 1, 1), "http://{host}"),
    ],
)
def test_an_address_that_would_reach_another_rank_is_refused(as_rank, rank, stated):
    as_rank(*rank)
    with pytest.raises(UserError, match="public_url"):
        public_url(stated, 8001)
