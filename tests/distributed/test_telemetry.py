"""The libraries are imported before CERO starts, as in a user's script."""

import os

import datasets.load
import pytest
from huggingface_hub import constants
from huggingface_hub.utils import build_hf_headers

from cero.distributed.variables import NO_TELEMETRY, own_environment


@pytest.fixture(autouse=True)
def _nothing_set(monkeypatch):
    for variable in NO_TELEMETRY:
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture
def counted(monkeypatch):
    """The download counts that `datasets` would have sent."""
    sent = []

    class Session:
        def head(self, url, **_):
            sent.append(url)

    monkeypatch.setattr(datasets.load, "get_session", Session)
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", True)
    return sent


def test_no_download_is_counted_until_cero_returns(counted):
    with own_environment():
        datasets.load.increase_load_count("json")
        assert counted == [] and os.environ["HF_UPDATE_DOWNLOAD_COUNTS"] == "0"
    datasets.load.increase_load_count("json")
    assert len(counted) == 1


def test_the_users_own_setting_stands(counted, monkeypatch):
    monkeypatch.setenv("HF_UPDATE_DOWNLOAD_COUNTS", "1")
    with own_environment():
        datasets.load.increase_load_count("json")
    assert len(counted) == 1


def test_the_hub_is_not_told_what_is_installed(monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", False)
    with own_environment():
        assert "torch" not in build_hf_headers(token=False)["user-agent"]
    assert "torch" in build_hf_headers(token=False)["user-agent"]


@pytest.mark.parametrize("traced_before", [False, True])
def test_openai_agents_traces_nothing(monkeypatch, traced_before):
    tracing = pytest.importorskip("agents.tracing")
    # It has no exporter, so nothing could be sent.
    monkeypatch.setattr(tracing.setup, "GLOBAL_TRACE_PROVIDER", tracing.provider.DefaultTraceProvider())
    if traced_before:
        assert tracing.trace("before").export() is not None
    with own_environment():
        assert tracing.trace("episode").export() is None
