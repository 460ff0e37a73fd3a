"""The GRPO learner on DeepSpeed."""
