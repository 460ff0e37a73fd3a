"""What a run leaves behind: checkpoints, its identity, metrics, dashboards and model cards."""
