from contextlib import ExitStack

import openai
import pytest

from cero.envs.endpoint.server import Endpoint
from tests.endpoint.scripted import Scripted


@pytest.fixture(scope="module")
def endpoint():
    with Endpoint("org/tiny", max_body_bytes=2**20) as served:
        yield served


@pytest.fixture(scope="module")
def _connections():
    with openai.DefaultHttpxClient(trust_env=False) as connections:
        yield connections


@pytest.fixture
def admit(endpoint, _connections):
    """From a script to its listener, and a client that checks each body against OpenAI's types."""
    with ExitStack() as stack:

        def admitted(*script):
            key = endpoint.admit(listener := Scripted(*script))
            stack.callback(endpoint.dismiss, key)
            settings = {"http_client": _connections, "_strict_response_validation": True}
            return listener, openai.OpenAI(base_url=endpoint.base_url, api_key=key, **settings)

        yield admitted
