"""Up to format 2, replay and reuse had a store each. This joins their files into today's one."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cero.batch.storage import OUTLINE, Arrays, load_groups, store_groups
from cero.batch.store import Store
from cero.compat.format_1 import replay_arrays


def store_arrays(checkpoint: Path) -> Arrays:
    found = {}
    for path in filter(Path.exists, (checkpoint / "replay.npz", checkpoint / "memory.npz")):
        with np.load(path) as arrays:
            found[path.stem] = dict(arrays)
    return _joined(**found)


def _joined(
    replay: Mapping[str, np.ndarray] | None = None, memory: Mapping[str, np.ndarray] | None = None
) -> Arrays:
    """A rollout that both held is there twice, which changes no draw."""
    empty = Store().state_dict()
    replay, memory = replay or empty | {"rows": empty["steps"]}, memory or empty
    replay = replay if OUTLINE in replay else replay_arrays(replay)
    recent = np.arange(len(replay["rows"]) + len(memory["steps"])) < len(replay["rows"])
    return store_groups(load_groups(replay) + load_groups(memory)) | {
        "steps": np.concatenate([replay["rows"], memory["steps"]]),
        "recent": recent,
        "lasting": ~recent,
        "lots": np.concatenate([np.zeros(len(replay["rows"])), memory["lots"]]),
        "bar": memory["bar"],
    }
