"""The dashboards that a config asks for, as one."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from cero.config import Config
from cero.errors import UserError
from cero.runs.dashboard import Dashboard, Entry
from cero.runs.mlflow_log import MlflowLog
from cero.runs.tensorboard_log import TensorBoardLog
from cero.runs.wandb_log import WandbLog


def require_dashboard_packages(config: Config) -> None:
    for module, package, key, wanted in (
        ("tensorboard", "tensorboard", "tensorboard.enabled", config.tensorboard.enabled),
        ("mlflow", "mlflow-skinny", "mlflow.experiment", config.mlflow.experiment),
    ):
        # A folder of that name in the working folder, such as one of logs, is found too, and has no origin.
        if wanted and not getattr(find_spec(module), "origin", None):
            raise UserError(
                f"{key} needs the package {package}, which is not installed. Install CERO's `{module}` extra, "
                "or leave the key out."
            )


class AllDashboards:
    def __init__(self, config: Config, folder: Path, run_id: str, *, is_copy: bool = False) -> None:
        """`is_copy` says that the run has just got a new id, under which no server has its earlier steps."""
        self._each: list[Dashboard] = [WandbLog(config, folder, run_id, is_copy=is_copy)]
        if config.tensorboard.enabled:
            self._each.append(TensorBoardLog(config, folder))
        if config.mlflow.experiment:
            self._each.append(MlflowLog(config, folder, run_id))

    def begin(self, history: Sequence[Entry]) -> None:
        for dashboard in self._each:
            dashboard.begin(history)

    def add(self, entry: Entry) -> None:
        for dashboard in self._each:
            dashboard.add(entry)

    def close(self, *, failed: bool) -> None:
        for dashboard in self._each:
            dashboard.close(failed=failed)
