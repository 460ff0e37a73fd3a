"""Hub sets and dataset folders. `datasets` only finds their files, since it would guess the types of the cells.

It is slow to import, and so is imported on use.
"""

import json
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cero.config.data import SourceOptions
from cero.data.features import decoded_table, stated_features
from cero.data.files import batch_rows
from cero.data.shards import open_shards
from cero.data.table import Table, arrow_table, fold
from cero.errors import UserError

PROBE_SECONDS = 5
FORMATS = ("json", "csv", "parquet", "arrow")  # as `datasets` names them
TYPED_FORMATS = ("parquet", "arrow")  # of which its own cache is an exact copy
Splits = dict[str, list[str]]  # the local files of each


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
def _datasets_settings(offline: bool) -> Iterator[None]:
    """`datasets` talks to the hub alone."""
    from datasets import config
    from huggingface_hub import constants

    changes = [(config, "USE_PARQUET_EXPORT", False)]
    if offline:
        changes += [(config, "HF_HUB_OFFLINE", True), (constants, "HF_HUB_OFFLINE", True)]
    before = [(module, name, getattr(module, name)) for module, name, _ in changes]
    for change in changes:
        setattr(*change)
    try:
        yield
    finally:
        for change in before:
            setattr(*change)


@contextmanager
def using_the_hub(name: str) -> Iterator[None]:
    import datasets
    from huggingface_hub.utils import httpx

    try:
        with _datasets_settings(offline=not _hub_answers()):
            yield
    except UserError:
        raise
    except (ConnectionError, httpx.TransportError) as error:
        raise HubUnreachableError(
            f"{name} is not a local path, and the Hugging Face hub cannot be reached to fetch it. "
            "Give the path of a local copy, or check the network, HF_HUB_OFFLINE and HF_ENDPOINT. "
            "A dry run with the hub in reach caches the set."
        ) from error
    except (datasets.exceptions.DatasetsError, OSError, ValueError) as error:
        raise UserError(
            f"{name} is not a local path, and it did not load from the hub: {str(error)!r}. "
            "Check the id and `subset`; a private set needs `hf auth login`."
        ) from error


@contextmanager
def using_the_folder(path: Path) -> Iterator[None]:
    import datasets

    try:
        with _datasets_settings(offline=True):
            yield
    except UserError:
        raise
    except (datasets.exceptions.DatasetsError, OSError, ValueError, KeyError) as error:
        raise UserError(
            f"{path} is not a readable dataset folder: {str(error.__cause__ or error)!r:.300}. "
            "Give one file in it, or a folder that save_to_disk wrote."
        ) from error


def open_hub(
    name: str, options: SourceOptions, usual_splits: Sequence[str], wanted: Collection[str]
) -> Table:
    import datasets

    # Without the hub, only such a list tells which files a split has.
    listing = Path(datasets.config.HF_DATASETS_CACHE, "cero", quote(f"{name}/{options.subset}.json", safe=""))
    with using_the_hub(name):
        splits = None if _hub_answers() else _listed_splits(listing)
        if splits is None:
            builder = datasets.load_dataset_builder(name, options.subset)
            if builder.info.builder_name in TYPED_FORMATS and _has_own_copy(builder):
                return decoded_table(
                    loaded_table(name, "hub set", _prepared(builder), options, usual_splits, wanted)
                )
            splits = _downloaded_splits(name, builder)
            _save_listing(listing, splits)
    return _split_files(name, "hub set", splits, options, usual_splits, wanted)


def open_folder(
    path: Path, options: SourceOptions, usual_splits: Sequence[str], wanted: Collection[str]
) -> Table:
    import datasets

    if is_saved(path):
        return decoded_table(open_saved(path, options, usual_splits, wanted))
    with using_the_folder(path):
        builder = datasets.load_dataset_builder(str(path.resolve()), options.subset)
        if _format(str(path), builder) == "arrow":
            loaded = _prepared(builder)
            return decoded_table(
                loaded_table(str(path), "dataset folder", loaded, options, usual_splits, wanted)
            )
    splits = {str(split): list(files) for split, files in builder.config.data_files.items()}
    return _split_files(str(path), "dataset folder", splits, options, usual_splits, wanted)


def is_saved(path: Path) -> bool:
    return (path / "state.json").exists() or (path / "dataset_dict.json").exists()


def open_saved(
    path: Path, options: SourceOptions, usual_splits: Sequence[str], wanted: Collection[str]
) -> Table:
    import datasets

    for key in ("subset", "encoding"):
        if getattr(options, key):
            raise UserError(f"{path} was written by save_to_disk, so it has no {key}. Leave `{key}` unset.")
    with using_the_folder(path):
        loaded = datasets.load_from_disk(str(path.resolve()))
    return loaded_table(str(path), "dataset folder", loaded, options, usual_splits, wanted)


def loaded_table(
    name: str,
    kind: str,
    loaded: Any,
    options: SourceOptions,
    usual_splits: Sequence[str],
    wanted: Collection[str],
) -> Table:
    """Of a Dataset or a DatasetDict."""
    if isinstance(loaded, dict):
        chosen = _chosen_split(name, loaded, options.split, usual_splits)
        loaded, kind = loaded[chosen], f"{kind}, split {chosen}"
    elif options.split:
        raise UserError(f"{name} is a single saved split. Leave `split` unset.")

    def batches() -> Iterator[Any]:
        columns = [column for column in loaded.column_names if fold(column) in wanted]
        yield from loaded.select_columns(columns).with_format("arrow").iter(batch_rows(loaded.data.schema))

    table = arrow_table(name, kind, loaded.column_names, len(loaded), batches(), wanted)
    files = [Path(file["filename"]) for file in loaded.cache_files]
    return replace(table, files=files, features=stated_features(loaded.features.arrow_schema))


def _split_files(
    name: str,
    kind: str,
    splits: Splits,
    options: SourceOptions,
    usual_splits: Sequence[str],
    wanted: Collection[str],
) -> Table:
    chosen = _chosen_split(name, splits, options.split, usual_splits)
    files = [Path(file) for file in splits[chosen]]
    return open_shards(name, f"{kind}, split {chosen}", files, wanted, options.encoding)


def _chosen_split(name: str, splits: Mapping[str, Any], stated: str | None, usual: Sequence[str]) -> str:
    if len(splits) == 1 and not stated:
        return next(iter(splits))
    choices = [stated] if stated else usual
    for choice in choices:
        if choice in splits:
            return choice
    raise UserError(f"{name} has no split {choices[0]!r}. Set `split` to one of {list(splits)}.")


def _format(name: str, builder: Any) -> str:
    if (found := builder.info.builder_name) not in FORMATS:
        raise UserError(f"{name} holds files of the kind `{found}`. Save it as Parquet, JSON Lines or CSV.")
    return found


def _has_own_copy(builder: Any) -> bool:
    """Whether `datasets` found only its cache, or reads Arrow files, which no reader of ours takes."""
    return not builder.config.data_files or builder.info.builder_name == "arrow"


def _prepared(builder: Any) -> Any:
    builder.download_and_prepare()
    return builder.as_dataset()


def _downloaded_splits(name: str, builder: Any) -> Splits:
    import datasets

    if not builder.config.data_files:
        raise ConnectionError("`datasets` has cached only its own reading of the files")
    _format(name, builder)
    manager = datasets.DownloadManager(record_checksums=False)
    return {
        str(split): list(manager.iter_files(manager.download_and_extract(list(urls))))
        for split, urls in builder.config.data_files.items()
    }


def _listed_splits(listing: Path) -> Splits | None:
    """None unless the cache still has every file."""
    if not listing.exists():
        return None
    splits: Splits = json.loads(listing.read_bytes())
    return splits if all(Path(file).exists() for files in splits.values() for file in files) else None


def _save_listing(listing: Path, splits: Splits) -> None:
    listing.parent.mkdir(parents=True, exist_ok=True)
    partial = listing.with_name(uuid.uuid4().hex)  # another run may write it at the same time
    partial.write_text(json.dumps(splits))
    partial.replace(listing)
