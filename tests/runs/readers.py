"""What TensorBoard and MLflow themselves find in a run's folder, as (step, value) pairs by name."""

import pytest


def from_tensorboard(folder):
    """Every event, without the purge by which TensorBoard might hide a repeated step."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder / "tensorboard"), {"scalars": 0}, purge_orphaned_data=False).Reload()
    return {
        tag: [(each.step, each.value) for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


def need_mlflow(monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    pytest.importorskip("mlflow")


def mlflow_run(folder):
    from mlflow import MlflowClient

    client = MlflowClient((folder / "mlflow").as_uri())
    [run] = client.search_runs([client.get_experiment_by_name("maths").experiment_id])
    return client, run


def from_mlflow(folder):
    client, run = mlflow_run(folder)
    return {
        name: sorted((each.step, each.value) for each in client.get_metric_history(run.info.run_id, name))
        for name in run.data.metrics
    }
