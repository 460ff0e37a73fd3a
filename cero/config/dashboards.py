"""The sections `tensorboard` and `mlflow`."""

from typing import Self

from pydantic import Field, model_validator

from cero.config.section import Section


class TensorBoardConfig(Section):
    enabled: bool = False
    """Write TensorBoard's files to `tensorboard/` in the run folder. It needs the `tensorboard` extra."""


class MlflowConfig(Section):
    experiment: str | None = Field(default=None, min_length=1)
    """Log to this MLflow experiment, at `MLFLOW_TRACKING_URI` or else in `mlflow/` in the run folder. It needs the
    `mlflow` extra."""
    name: str | None = Field(default=None, min_length=1)
    """The run's name there. `null` is the run folder's name."""

    @model_validator(mode="after")
    def _a_name_needs_an_experiment(self) -> Self:
        if self.name and not self.experiment:
            raise ValueError("mlflow.name needs mlflow.experiment. Set that, or remove the name")
        return self
