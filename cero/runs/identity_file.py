"""Opening run.json, which says whose run a folder holds."""

import os
from typing import Any

from cero.errors import UserError
from cero.runs import folder as files
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import RunFolder, require_known_format
from cero.runs.migration.identity import todays_identity

FIELDS = {"id": str, "facts": dict, "config": dict}


def read_identity(folder: RunFolder) -> dict[str, Any] | None:
    """In today's form, or None if the folder has none. One that CERO did not write is refused."""
    path = folder / files.IDENTITY
    if not os.path.lexists(path):
        return None
    refusal = UserError(
        f"{path} was not written by CERO, or is damaged. Restore the file if this is a run folder. To start a run, "
        "set another output_dir, since it would overwrite that file."
    )
    try:
        identity = folder.read_json(files.IDENTITY)
    except (UserError, IsADirectoryError) as error:
        raise refusal from error
    if not isinstance(identity, dict) or not isinstance(identity.get("format"), int):
        raise refusal
    require_known_format(identity["format"], path)
    if not all(isinstance(identity.get(name), kind) for name, kind in FIELDS.items()):
        raise refusal
    if "data_digest" not in identity["facts"]:
        raise refusal
    return todays_identity(identity, folder)


def saved_identity(folder: RunFolder) -> dict[str, Any] | None:
    """None for a folder with nothing saved in it, which simply starts over."""
    identity = read_identity(folder)
    has_saved = list_checkpoints(folder / files.CHECKPOINTS) or (folder / files.SUMMARY).exists()
    return identity if has_saved else None
