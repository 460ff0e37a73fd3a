"""The stages before rewards, against TRL's DistillationTrainer and SFTTrainer."""
