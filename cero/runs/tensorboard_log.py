"""Optional logging for TensorBoard.

The file is written anew from the journals at each start. accelerate's tracker does not serve: it can drop repeated
steps only through TensorBoard's mark of a restart, which knows one axis, and SFT has another.
"""

import socket
import textwrap
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cero.config import Config
from cero.config.yaml_text import dump_yaml
from cero.credentials.masks import note_credentials_in_variables
from cero.credentials.scrubbing import scrubbed
from cero.runs.dashboard import Entry, warn_if

FOLDER, SUFFIX = "tensorboard", ".cero"
EVENT_FILES = f"events.out.tfevents.*{SUFFIX}"
FAILED = (
    "Writing for TensorBoard failed",
    "Training goes on, and the run's next start fills in what is missing.",
)


class TensorBoardLog:
    def __init__(self, config: Config, folder: Path) -> None:
        self._config, self._folder = config, folder / FOLDER
        self._records: Any = None

    def begin(self, history: Sequence[Entry]) -> None:
        with warn_if(*FAILED):
            from tensorboard.summary.writer.record_writer import RecordWriter

            self._folder.mkdir(exist_ok=True)
            for earlier in self._folder.glob(EVENT_FILES):
                earlier.unlink()
            # A TensorBoard that is open goes on to the file whose name comes next.
            seconds, rest = divmod(time.time_ns(), 10**9)
            name = f"events.out.tfevents.{seconds:010d}.{rest:09d}.{socket.gethostname()}{SUFFIX}"
            self._records = RecordWriter((self._folder / name).open("wb"))
        self._write(history, with_head=True)

    def add(self, entry: Entry) -> None:
        self._write([entry])

    def close(self, *, failed: bool) -> None:
        records, self._records = self._records, None
        if records:
            with suppress(
                OSError
            ):  # each write is flushed, so this repeats a failure that has had its warning
                records.close()

    def _write(self, entries: Sequence[Entry], *, with_head: bool = False) -> None:
        if self._records is None:
            return
        with warn_if(*FAILED):
            for event in [*(_head(self._config) if with_head else ()), *map(_event, entries)]:
                self._records.write(event.SerializeToString())
            self._records.flush()
            return
        self.close(failed=True)


def _head(config: Config) -> list[Any]:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.plugins.text.summary_v2 import text_pb

    note_credentials_in_variables()
    as_code = textwrap.indent(scrubbed(dump_yaml(config.model_dump(mode="json"))), "    ")
    return [
        Event(wall_time=time.time(), file_version="brain.Event:2"),
        Event(wall_time=time.time(), summary=text_pb("config", as_code)),
    ]


def _event(entry: Entry) -> Any:
    from tensorboard.compat.proto.event_pb2 import Event

    values = [{"tag": name, "simple_value": value} for name, value in entry.numbers.items()]
    return Event(wall_time=time.time(), step=entry.place, summary={"value": values})
