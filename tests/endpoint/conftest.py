from contextlib import ExitStack

import openai
import pytest

from cero.config.environment import EndpointConfig
from cero.envs.endpoint.server import Endpoint
from tests.endpoint.scripted import Scripted


@pytest.fixture(scope="module")
def endpoint():
    with Endpoint("org/tiny", EndpointConfig(max_body_mib=1)) as served:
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


@pytest.fixture(scope="module")
def anthropic_client(endpoint):
    """With the key of one of OpenAI's. It too checks each body against its types."""
    import anthropic

    with anthropic.DefaultHttpxClient(trust_env=False) as connections:
        settings = {"http_client": connections, "_strict_response_validation": True}
        url = endpoint.base_url.removesuffix("/v1")
        yield lambda other: anthropic.Anthropic(base_url=url, api_key=other.api_key, **settings)
