"""CERO: RL post-training that spends its rollouts where the model can still learn."""

__version__ = "0.1.0"
