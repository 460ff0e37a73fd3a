import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(
    HF_HUB_OFFLINE="1",
    VLLM_NO_USAGE_STATS="1",
    VLLM_HOST_IP="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("CERO_TEST_DATA")
    if not folder:
        pytest.skip("CERO_TEST_DATA is unset")
    return Path(folder)
