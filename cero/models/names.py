"""The names and folders of the built-in models, apart from the code that makes them, which needs torch."""

import os
from pathlib import Path

TINY = "builtin:tiny"
LOCAL_TINY = "builtin:tiny-1"  # for runs that began before its weights shipped
PACKED, ON_THE_HUB = "builtin:smollm2", "HuggingFaceTB/SmolLM2-135M-Instruct"


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cero"
