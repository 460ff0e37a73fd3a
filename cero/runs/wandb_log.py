"""Optional logging to wandb, which is never allowed to stop a run."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any

import psutil

from cero.config import Config
from cero.credentials.masks import masked
from cero.runs.dashboard import STEP, Entry, warn_if

PATIENCE_SECONDS = 30.0
TABLE_ROWS = 32
TABLE_EVERY_STEPS = 10


class WandbLog:
    def __init__(self, config: Config, folder: Path, run_id: str, *, is_copy: bool = False) -> None:
        self._is_copy = is_copy
        self._run: Any = None
        self._working = False
        self._table: Thread | None = None
        self._journals = f"{shlex.quote(str(folder / 'wandb'))}/*run-*-{run_id}"
        if config.wandb.project is None:
            return
        with warn_if(
            "wandb did not start", f"Logging offline; upload later with `wandb sync {self._journals}`."
        ):
            self._run = _start(config, folder, run_id, offline=False)
        if self._run is None:
            _stop_service()  # after a failed start, it holds on to the run's id
            with warn_if("wandb did not start offline either", "Training goes on without it."):
                self._run = _start(config, folder, run_id, offline=True)
        self._working = self._run is not None

    def begin(self, history: Sequence[Entry]) -> None:
        """wandb has kept what it was sent, and can take none of it back. A copy's new run has been sent nothing."""
        if self._is_copy:
            for entry in history:
                self.add(entry)

    def add(self, entry: Entry) -> None:
        if entry.axis == STEP:
            self.log(entry.place, {**entry.context, **entry.values}, entry.samples)
        else:
            self._send(entry.values)

    def log(self, step: int, values: Mapping[str, float], samples: Sequence[Mapping[str, Any]] = ()) -> None:
        self._send({**values, "step": step})
        due = self._working and samples and (step - 1) % TABLE_EVERY_STEPS == 0
        # Numbers are queued, but a table waits for the server, which in an outage would hold up training.
        if due and not (self._table and self._table.is_alive()):
            self._table = Thread(target=_log_table, args=(self._run, step, samples[:TABLE_ROWS]), daemon=True)
            self._table.start()

    def close(self, *, failed: bool) -> None:
        run, self._run, self._working = self._run, None, False
        if run is None:
            return
        if self._table:
            self._table.join(PATIENCE_SECONDS)
        with warn_if(
            "wandb did not finish", f"Upload the rest with `wandb sync --include-online {self._journals}`."
        ):
            run.finish(exit_code=int(failed))
        _stop_service()

    def _send(self, values: Mapping[str, float]) -> None:
        if not self._working:
            return
        self._working = False  # until this call has worked, so that a broken client warns only once
        with warn_if("wandb failed", "Training goes on without it; metrics.jsonl is complete."):
            self._run.log(dict(values))
            self._working = True


def _start(config: Config, folder: Path, run_id: str, *, offline: bool) -> Any:
    import wandb

    # Left to itself, init would ask for a key at the terminal.
    needs_login = not offline and wandb.setup().settings.mode not in ("offline", "dryrun", "disabled")
    if needs_login and not wandb.login(prompt=False):
        raise PermissionError("not logged in: run `wandb login`, or set WANDB_API_KEY")
    settings = config.model_dump()
    # wandb also sends the command line, and may send the script and git's diff. A secret came from one of those.
    reticent: Any = {"x_disable_meta": True, "save_code": False, "disable_git": True}
    run = wandb.init(
        project=config.wandb.project,
        entity=config.wandb.entity,
        name=config.wandb.name or folder.resolve().name,
        id=run_id,
        resume="allow",
        dir=folder,
        mode="offline" if offline else None,
        config=config.model_dump(mode="json"),
        allow_val_change=True,
        settings=wandb.Settings(
            init_timeout=PATIENCE_SECONDS,
            finish_timeout=PATIENCE_SECONDS,
            finish_timeout_raises=True,
            console="off",
            **(reticent if masked(settings) != settings else {}),
        ),
    )
    # Against our own step: wandb's may not go back, and a resumed run repeats the steps since its checkpoint.
    run.define_metric("*", step_metric="step")
    if config.sft.data:
        run.define_metric("sft_*", step_metric="sft_step")
    return run


def _log_table(run: Any, step: int, samples: Sequence[Mapping[str, Any]]) -> None:
    with warn_if(f"wandb did not take the samples of step {step}", "They are in samples.jsonl."):
        import wandb

        table = wandb.Table(columns=list(samples[0]), data=[list(sample.values()) for sample in samples])
        run.log({"samples": table, "step": step})


def _stop_service() -> None:
    """wandb waits for its process without a limit, and in an outage that process can retry for hours."""
    teardown = Thread(target=_tear_down, daemon=True)
    teardown.start()
    teardown.join(PATIENCE_SECONDS)
    if teardown.is_alive():
        for child in psutil.Process().children():
            with suppress(psutil.NoSuchProcess):  # it has just ended by itself
                if child.name() == "wandb-core":
                    child.kill()
        teardown.join(PATIENCE_SECONDS)


def _tear_down() -> None:
    with warn_if("wandb's background process did not stop cleanly", "Training is not affected."):
        import wandb

        wandb.teardown()
