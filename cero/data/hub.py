"""Hub sets and dataset folders, through `datasets`, which is slow to import and so is imported on use."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from cero.config.data import SourceOptions
from cero.data.files import BATCH_ROWS
from cero.data.table import Table, arrow_table, fold
from cero.errors import UserError

PROBE_SECONDS = 5


class HubUnreachableError(UserError):
    """The hub does not answer, and the set is not in the cache."""


@cache
def _hub_answers() -> bool:
    """One short request, because `datasets` retries a dead connection for minutes."""
    from huggingface_hub import constants, get_session
    from huggingface_hub.utils import httpx

    if constants.HF_HUB_OFFLINE:
        return False
    try:
        return get_session().head(constants.ENDPOINT, timeout=PROBE_SECONDS).status_code < 500
    except httpx.TransportError:
        return False


@contextmanager
def _cache_only(offline: bool) -> Iterator[None]:
    import datasets.config
    from huggingface_hub import constants

    before = datasets.config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE
    if offline:
        datasets.config.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        datasets.config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE = before


def open_hub(
    name: str, options: SourceOptions, usual_splits: Sequence[str], wanted: Collection[str]
) -> Table:
    import datasets
    from huggingface_hub.utils import httpx

    offline = not _hub_answers()
    try:
        with _cache_only(offline):
            loaded = datasets.load_dataset(name, options.subset)
    except (ConnectionError, httpx.TransportError) as error:
        raise HubUnreachableError(
            f"{name} is not a local path, and the Hugging Face hub cannot be reached to fetch it. "
            "Give the path of a local copy, or check the network, HF_HUB_OFFLINE and HF_ENDPOINT."
        ) from error
    except (datasets.exceptions.DatasetsError, OSError, ValueError) as error:
        raise UserError(
            f"{name} is not a local path, and it did not load from the hub: {str(error)!r}. "
            "Check the id and `subset`; a private set needs `hf auth login`."
        ) from error
    return _split_table(name, "hub set", loaded, options.split, usual_splits, wanted)


def open_folder(
    path: Path, options: SourceOptions, usual_splits: Sequence[str], wanted: Collection[str]
) -> Table:
    import datasets

    saved = (path / "state.json").exists() or (path / "dataset_dict.json").exists()
    if saved and options.subset:
        raise UserError(f"{path} was written by save_to_disk, so it has no subsets. Leave `subset` unset.")
    try:
        with _cache_only(True):
            location = str(path.resolve())
            loaded = (
                datasets.load_from_disk(location)
                if saved
                else datasets.load_dataset(location, options.subset)
            )
    except (datasets.exceptions.DatasetsError, OSError, ValueError, KeyError) as error:
        raise UserError(
            f"{path} is not a readable dataset folder: {str(error.__cause__ or error)!r:.300}. "
            "Give one file in it, or a folder that save_to_disk wrote."
        ) from error
    return _split_table(str(path), "dataset folder", loaded, options.split, usual_splits, wanted)


def _split_table(
    name: str, kind: str, loaded: Any, split: str | None, usual_splits: Sequence[str], wanted: Collection[str]
) -> Table:
    if isinstance(loaded, dict):
        choices = [split] if split else list(loaded) if len(loaded) == 1 else usual_splits
        chosen = next((choice for choice in choices if choice in loaded), None)
        if chosen is None:
            raise UserError(f"{name} has no split {choices[0]!r}. Set `split` to one of {list(loaded)}.")
        loaded, kind = loaded[chosen], f"{kind}, split {chosen}"
    elif split:
        raise UserError(f"{name} is a single saved split. Leave `split` unset.")

    def batches() -> Iterator[Any]:
        columns = [column for column in loaded.column_names if fold(column) in wanted]
        yield from loaded.select_columns(columns).with_format("arrow").iter(BATCH_ROWS)

    table = arrow_table(name, kind, loaded.column_names, len(loaded), batches(), wanted)
    return replace(table, files=[Path(file["filename"]) for file in loaded.cache_files])
