"""Loading a user's own allocator or reward by its import path."""

import importlib
import sys
from pathlib import Path
from typing import Any

from cero.errors import UserError


def import_object(path: str, key: str) -> Any:
    """The object at `module:name`, where `key` is the config key to blame. The working folder is searched too."""
    module, _, name = path.partition(":")
    if not module or not name:
        raise UserError(f"{key} is {path!r}. Write an import path as module:name.")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise UserError(
            f"{key}: cannot import {path!r} ({error}). Install the module, or put it in the working folder."
        ) from error
