"""What a run leaves behind: checkpoints, its identity, metrics and wandb."""
