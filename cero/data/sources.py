"""Telling benchmark names, paths and hub ids apart."""

import difflib
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from cero.config.data import SETTLING, DataConfig, SourceOptions
from cero.data import hub
from cero.data.features import decoded_table
from cero.data.files import open_file
from cero.data.table import Table, fold
from cero.data.task_rows import RowFilter
from cero.errors import UserError

ARITHMETIC = "arithmetic"
BENCHMARKS = {
    "aime24": "HuggingFaceH4/aime_2024",
    "aime25": "math-ai/aime25",
    "aime26": "math-ai/aime26",
    "amc23": "math-ai/amc23",
}
HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
FILE_SUFFIX = re.compile(r"\.[a-z]{2,8}$", re.IGNORECASE)  # a version, as in `set-v0.1`, is not one
EVAL_ENTRY = re.compile(r"(?:(?P<name>[\w.-]+)=)?(?P<location>[^?]+)(?:\?(?P<options>.+))?")


@dataclass(frozen=True, slots=True)
class Source:
    location: str
    options: SourceOptions
    held_out: bool = False
    pass_rate_column: str | None = None
    row_filter: RowFilter | None = None  # of the task that reads it
    is_lenient: bool = False  # as in ReadingRules

    @property
    def is_built_in(self) -> bool:
        return self.location == ARITHMETIC or self.location.startswith("builtin:")

    @property
    def usual_splits(self) -> tuple[str, ...]:
        return ("test", "validation") if self.held_out else ("train",)

    @property
    def drops_suspect_rows(self) -> bool:
        return not self.is_lenient and self.options.suspect_rows != "keep"


def train_sources(config: DataConfig) -> dict[str, Source]:
    """By name. A lone source has none. The options under `data` apply where an entry sets none of its own."""
    if isinstance(config.train, str):
        return {"": Source(config.train, config, pass_rate_column=config.pass_rate_column)}
    shared = config.model_dump(include=set(SourceOptions.model_fields))
    return {
        name: Source(
            source.location,
            SourceOptions(**shared | source.options.model_dump(exclude_none=True)),
            pass_rate_column=config.pass_rate_column,
        )
        for name, source in _named_sources(config.train, "data.train", "training source").items()
    }


def eval_sources(entries: Sequence[str]) -> dict[str, Source]:
    return _named_sources(entries, "eval.sets", "evaluation set")


def _named_sources(entries: Sequence[str], key: str, kind: str) -> dict[str, Source]:
    """Entries of the form `[name=]source[?key=value&...]`, by name."""
    sources: dict[str, Source] = {}
    for entry in entries:
        parts = EVAL_ENTRY.fullmatch(entry)
        if parts is None:
            raise UserError(f"{key} has the entry {entry!r}. Write `source` or `name=source`.")
        location = parts["location"]
        name = parts["name"] or FILE_SUFFIX.sub("", Path(location).name.removesuffix(".gz")) or location
        if name in sources:
            raise UserError(f"two {kind}s are named {name!r}. Tell them apart with `name=source`.")
        pairs = [pair.partition("=") for pair in parts["options"].split("&")] if parts["options"] else []
        try:
            options = SourceOptions.model_validate({option: value for option, _, value in pairs})
        except ValidationError as error:
            raise UserError(
                f"the {kind} {entry!r} has a bad option. After `?`, write key=value pairs "
                f"joined by &, with keys from: {', '.join(SourceOptions.model_fields)}. "
                f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}."
            ) from error
        sources[name] = Source(location, options, held_out=True)
    return sources


def refuse_options(source: Source, keys: Sequence[str], kind: str) -> None:
    for key in keys:
        if key not in SETTLING and getattr(source.options, key, None):
            raise UserError(f"`{key}` does not apply to {source.location}, which is {kind}. Leave it unset.")


def open_source(source: Source, wanted: Collection[str]) -> Table:
    if source.row_filter:
        return source.row_filter.apply(_opened(source, {*wanted, fold(source.row_filter.column)}))
    return _opened(source, wanted)


def image_folders(source: Source) -> list[Path]:
    """Where the paths in its rows start. A stranger's rows on the hub may not name this machine's files."""
    if source.location in BENCHMARKS or not os.path.lexists(path := local_path(source.location)):
        return []
    return [path if path.is_dir() else path.parent, Path()]


def _opened(source: Source, wanted: Collection[str]) -> Table:
    location = source.location
    path = local_path(location)
    splits = source.usual_splits
    # A benchmark's name wins over a folder of that name, which is as likely to hold results.
    if location not in BENCHMARKS and os.path.isdir(path):  # noqa: PTH112 (Path.is_dir can raise)
        return hub.open_folder(path, source.options, splits, wanted)
    if location in BENCHMARKS or _is_hub_id(location):
        return hub.open_hub(BENCHMARKS.get(location, location), source.options, splits, wanted)
    if not os.path.lexists(path):
        raise UserError(f"there is no file or folder {location!r}. {_suggestion(path)}")
    refuse_options(source, ["split", "subset"], "a single file")
    return decoded_table(open_file(path, wanted, source.options.encoding))


def source_files(source: Source) -> Sequence[Path]:
    """The files that hold its rows. A lone file is not opened, so no rule of reading has a say."""
    if source.is_built_in:
        return []
    if source.location not in BENCHMARKS and os.path.isfile(path := local_path(source.location)):  # noqa: PTH113
        return [path]
    return open_source(source, ()).files


def local_path(location: str) -> Path:
    return Path(os.path.expanduser(location))  # noqa: PTH111 (Path.expanduser raises on an unknown user)


def _is_hub_id(location: str) -> bool:
    """`owner/name`, unless a file suffix or a local folder named `owner` shows that a path was meant."""
    return bool(
        HUB_ID.fullmatch(location)
        and not FILE_SUFFIX.search(location)
        and not os.path.lexists(location.partition("/")[0])
    )


def _suggestion(path: Path) -> str:
    names = [*BENCHMARKS, ARITHMETIC]
    neighbours = os.listdir(path.parent) if os.access(f"{path.parent}/.", os.R_OK) else []  # noqa: PTH208
    if close := difflib.get_close_matches(path.name, neighbours, n=1, cutoff=0.8):
        return f"Did you mean {str(path.with_name(close[0]))!r}?"
    return f"Give a path that exists, a hub id (owner/name), or one of: {', '.join(names)}."
