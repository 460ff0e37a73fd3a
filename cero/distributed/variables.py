"""Turning the libraries' telemetry off, and leaving the process's environment as it was found."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

NO_TELEMETRY = {
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_UPDATE_DOWNLOAD_COUNTS": "0",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",  # or it and DSPy fetch one from GitHub in every episode
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "WANDB_ERROR_REPORTING": "false",
}


@contextmanager
def own_environment() -> Iterator[None]:
    """Turns the libraries' telemetry off. At the end it undoes that, and whatever else they or CERO have set."""
    before = dict(os.environ)
    os.environ.update(NO_TELEMETRY | before)
    try:
        with ExitStack() as stack:
            for variable, (holder, attribute, off) in _read_once().items():
                if holder is not None and variable not in before:
                    stack.enter_context(patch.object(holder, attribute, off, create=True))
            yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def _read_once() -> dict[str, tuple[Any, str, bool]]:
    """Where a library keeps a variable that it reads only once, and the value there that means off.

    The user's script may have used the library already. If it has not, the holder is None.
    """
    hub, datasets = sys.modules.get("huggingface_hub.constants"), sys.modules.get("datasets.config")
    tracer = getattr(sys.modules.get("agents.tracing.setup"), "GLOBAL_TRACE_PROVIDER", None)
    return {
        "HF_HUB_DISABLE_TELEMETRY": (hub, "HF_HUB_DISABLE_TELEMETRY", True),
        "HF_UPDATE_DOWNLOAD_COUNTS": (datasets, "HF_UPDATE_DOWNLOAD_COUNTS", False),
        "OPENAI_AGENTS_DISABLE_TRACING": (tracer, "_env_disabled", True),
    }
