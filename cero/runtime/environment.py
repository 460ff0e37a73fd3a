"""Leaving the process's environment as it was found."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

NO_TELEMETRY = {"HF_HUB_DISABLE_TELEMETRY": "1", "VLLM_NO_USAGE_STATS": "1", "WANDB_ERROR_REPORTING": "false"}


@contextmanager
def own_environment() -> Iterator[None]:
    """Turns the libraries' telemetry off. At the end it undoes that, and whatever else they or CERO have set."""
    before = dict(os.environ)
    os.environ.update(NO_TELEMETRY | before)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
