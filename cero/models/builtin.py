"""The models that need no download: those whose weights ship, and those that are made on first use."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from filelock import FileLock

from cero.builtin_tasks.catalogue import TASKS
from cero.errors import UserError
from cero.models.names import LOCAL_TINY, PACKED, TINY, cache_folder
from cero.models.smollm2 import build_smollm2
from cero.models.tiny import build_tiny
from cero.models.warm_up import build_for

WEIGHTS = Path(__file__).parent / "weights"
# Each folder's name changes with its recipe, so that an old cache is never taken for a new model.
BUILTIN: dict[str, tuple[str, Callable[[Path], None]]] = {
    TINY: ("tiny", partial(build_tiny, chatters=True)),
    **{name: (name.removeprefix("builtin:"), partial(build_for, task)) for name, task in TASKS.items()},
    PACKED: ("smollm2-1", build_smollm2),
    LOCAL_TINY: ("tiny-1", build_tiny),
}


def builtin_folder(name: str) -> Path:
    if name not in BUILTIN:
        offered = ", ".join(other for other in BUILTIN if other != LOCAL_TINY)
        raise UserError(f"model.path: there is no {name}. The built-in models are {offered}.")
    if (folder := _folder(name)).is_dir():
        return folder
    cache, scratch = folder.parent, folder.with_name(f"{folder.name}.partial")
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot create {cache}: {error.strerror}. Set XDG_CACHE_HOME.") from error
    with FileLock(cache / f"{folder.name}.lock"):
        if not folder.is_dir():
            if scratch.exists():
                shutil.rmtree(scratch)
            BUILTIN[name][1](scratch)
            scratch.rename(folder)
    return folder


def _folder(name: str) -> Path:
    shipped = WEIGHTS / BUILTIN[name][0]
    return shipped if shipped.is_dir() else cache_folder() / BUILTIN[name][0]
