"""Optional logging to wandb, which is never allowed to stop a run."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cero.config import Config

PATIENCE_SECONDS = 30
TABLE_ROWS = 32
TABLE_EVERY_STEPS = 10
logger = logging.getLogger("cero")


class WandbLog:
    def __init__(self, config: Config, folder: Path, run_id: str) -> None:
        self._run: Any = None
        if config.wandb.project is None:
            return
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        try:
            self._run = _start(config, folder, run_id, mode=None)
        except Exception as error:  # noqa: BLE001 - see the module's docstring
            logger.warning(
                "wandb did not start (%s). Logging offline; upload later with `wandb sync`.", error
            )
            with self._surviving():
                self._run = _start(config, folder, run_id, mode="offline")

    def log(self, step: int, values: Mapping[str, float], samples: Sequence[Mapping[str, Any]] = ()) -> None:
        if self._run is None:
            return
        with self._surviving():
            import wandb

            row: dict[str, Any] = {**values, "step": step}
            if samples and step % TABLE_EVERY_STEPS == 1:
                cells = [list(sample.values()) for sample in samples[:TABLE_ROWS]]
                row["samples"] = wandb.Table(columns=list(samples[0]), data=cells)
            self._run.log(row)

    def close(self, *, failed: bool) -> None:
        if self._run is not None:
            with self._surviving():
                self._run.finish(exit_code=int(failed))

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001 - see the module's docstring
            logger.warning(
                "wandb failed (%s). Training goes on without it; metrics.jsonl is complete.", error
            )
            self._run = None


def _start(config: Config, folder: Path, run_id: str, mode: Any) -> Any:
    import wandb

    if mode is not None:
        wandb.teardown()  # a failed start leaves its settings behind
    settings = wandb.Settings(
        init_timeout=PATIENCE_SECONDS, login_timeout=1, finish_timeout=PATIENCE_SECONDS, console="off"
    )
    run = wandb.init(
        project=config.wandb.project,
        entity=config.wandb.entity,
        name=config.wandb.name or folder.resolve().name,
        id=run_id,
        resume="allow",
        dir=folder,
        mode=mode,
        config=config.model_dump(mode="json"),
        allow_val_change=True,
        settings=settings,
    )
    # Against our own step: wandb's may not go back, and a resumed run repeats the steps since its checkpoint.
    run.define_metric("*", step_metric="step")
    return run
