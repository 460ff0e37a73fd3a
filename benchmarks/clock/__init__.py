"""Minutes to a fixed held-out accuracy on SmolLM2: the recipe, CERO's GRPO and TRL's."""
