"""Whether reuse saves rollouts on pretrained models."""
