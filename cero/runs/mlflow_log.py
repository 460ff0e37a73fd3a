"""Optional logging to MLflow, on a thread of its own, since its client waits for minutes in an outage.

MLflow cannot take a metric back. So a start goes on in the MLflow run of the one before only if that is sealed with the
digest of the very entries that the checkpoint knows. Otherwise a new one gets those entries, and takes its place.
accelerate's tracker does not serve: it would take over the process's active run, which may be the user's own.
"""

import hashlib
import json
import logging
import os
import re
import time
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from threading import Event, Thread
from typing import Any

from cero.config import Config
from cero.config.loading import config_keys
from cero.credentials.masks import URL, note_credentials_in_variables
from cero.credentials.scrubbing import scrub_from_now_on, scrubbed
from cero.runs.dashboard import Entry, cause_of, warn_if

FOLDER = "mlflow"
PATIENCE_SECONDS = 30.0
RUN_TAG, SEAL_TAG, CHANGED_TAG, UNSEALED = "cero.run", "cero.entries", "changed.", "open"
MOST_METRICS, LONGEST_NAME, LONGEST_VALUE = 1000, 200, 6000  # within MLflow's limits
SETTINGS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ALLOW_FILE_STORE": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # with its password, that would end up in logs/
}
Point = tuple[str, float, int, int]  # the name, value, milliseconds and step
logger = logging.getLogger("cero")


class MlflowLog:
    def __init__(self, config: Config, folder: Path, run_id: str) -> None:
        self._config, self._folder, self._run_id = config, folder.resolve(), run_id
        os.environ.update(SETTINGS | dict(os.environ))
        # The address is no config key, since it may hold a password.
        self._address = os.environ.get("MLFLOW_TRACKING_URI") or (self._folder / FOLDER).as_uri()
        note_credentials_in_variables()
        scrub_from_now_on(url[2] for url in URL.finditer(self._address) if url[2])
        self._points: list[Point] = []  # the thread only reads them
        self._from_history = self._sent = 0
        self._client: Any = None
        self._mlflow_run: str | None = None
        self._status: str | None = None  # set when there will be no more points
        self._news, self._whole = Event(), False
        self._thread = Thread(target=self._serve, name="cero-mlflow", daemon=True)

    def begin(self, history: Sequence[Entry]) -> None:
        self._points = [point for entry in history for point in _points(entry)]
        self._from_history = len(self._points)
        self._news.set()
        with warn_if("MLflow did not start", "Training goes on without it."):
            import mlflow  # noqa: F401 - here, since two threads that import the same libraries can break each other

            self._thread.start()

    def add(self, entry: Entry) -> None:
        self._points.extend(_points(entry))
        self._news.set()

    def close(self, *, failed: bool) -> None:
        if not self._thread.is_alive():
            return
        self._status = "FAILED" if failed else "FINISHED"
        self._news.set()
        while True:  # for as long as it gets on
            sent = self._sent
            self._thread.join(PATIENCE_SECONDS)
            if self._sent == sent or not self._thread.is_alive():
                break
        if not self._whole:
            logger.warning(
                "MLflow has not got all of this run's metrics. Those in the run folder are complete."
            )

    def _serve(self) -> None:
        status, warned = None, False
        while status is None:
            self._news.wait()
            self._news.clear()
            status = self._status
            try:
                self._catch_up(status)
                warned = False
            except Exception as error:  # noqa: BLE001 - it is reported, and must not stop the run
                if not warned:
                    logger.warning(
                        "MLflow failed (%s). Training goes on, and tries again at each step.", cause_of(error)
                    )
                warned = True

    def _catch_up(self, status: str | None) -> None:
        from mlflow.entities import Metric

        self._mlflow_run = run = self._mlflow_run or self._open()
        # A batch that is sent again has the same times, by which a server knows the points that it has.
        while batch := self._points[self._sent : self._sent + MOST_METRICS]:
            self._client.log_batch(run, metrics=[Metric(*point) for point in batch], synchronous=True)
            self._sent += len(batch)
        if status:
            self._client.set_tag(run, SEAL_TAG, _digest(self._points), synchronous=True)
            self._client.set_terminated(run, status)
            self._whole = True

    def _open(self) -> str:
        from mlflow import MlflowClient
        from mlflow.entities import Param, RunTag

        client = self._client = MlflowClient(self._address)
        settings, seal = self._config.mlflow, _digest(self._points[: self._from_history])
        found = client.get_experiment_by_name(str(settings.experiment))
        experiment = found.experiment_id if found else client.create_experiment(str(settings.experiment))
        earlier = client.search_runs([experiment], f"tags.`{RUN_TAG}` = '{self._run_id}'")
        kept = next((run for run in earlier if run.data.tags.get(SEAL_TAG) == seal), None)
        name = settings.name or self._folder.name
        run = kept or client.create_run(experiment, tags={RUN_TAG: self._run_id}, run_name=name)
        for other in earlier:
            if other is not kept:
                client.delete_run(other.info.run_id)  # which MLflow can restore
        # A parameter cannot be changed, so a later value is a tag.
        now, had = _parameters(self._config), run.data.params
        tags = {
            CHANGED_TAG + key: value
            for key, value in now.items()
            if had.get(key, value) != value or CHANGED_TAG + key in run.data.tags
        }
        client.log_batch(
            run.info.run_id,
            params=[Param(key, value) for key, value in now.items() if key not in had],
            tags=[RunTag(key, value) for key, value in (tags | {SEAL_TAG: UNSEALED}).items()],
            synchronous=True,
        )
        client.update_run(run.info.run_id, status="RUNNING", name=name)
        self._sent = self._from_history if kept else 0
        return str(run.info.run_id)


def metric_name(name: str) -> str:
    """MLflow allows few signs. In a folder each name is a file, so `a/b` and `a/b/c` cannot both be there."""
    plain = re.sub(r"[^\w./ -]", lambda sign: f"_{ord(sign[0]):x}_", name.replace("@", "_at_"))
    group, slash, rest = plain.partition("/")
    plain = group + slash + rest.replace("/", ".")
    if len(plain.encode()) <= LONGEST_NAME:
        return plain
    start = plain.encode()[: LONGEST_NAME - 9].decode(errors="ignore")
    return f"{start}_{hashlib.sha256(plain.encode()).hexdigest()[:8]}"


def _points(entry: Entry) -> list[Point]:
    now = time.time_ns() // 10**6
    return [(metric_name(name), value, now, entry.place) for name, value in entry.numbers.items()]


def _digest(points: Sequence[Point]) -> str:
    lines = sorted(f"{name} {step} {value!r}\n" for name, value, _, step in points)
    return hashlib.sha256("".join(lines).encode()).hexdigest()[:16]


def _parameters(config: Config) -> dict[str, str]:
    settings = config.model_dump(mode="json")
    values = {
        key: reduce(lambda part, name: part[name], key.split("."), settings) for key, _ in config_keys()
    }
    return {
        key: scrubbed(value if isinstance(value, str) else json.dumps(value))[:LONGEST_VALUE]
        for key, value in values.items()
    }
