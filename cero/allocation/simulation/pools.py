"""Prompts for the simulator, as true pass rates: an array [stage of training, prompt]."""

import numpy as np

from cero.allocation.arrays import Floats

BETA_SHAPES = {"spread": (0.5, 0.5), "hard": (0.2, 1.8), "easy": (1.8, 0.2)}
LEARNING_STAGES = 50
FEATURE_DIMENSIONS = 8


def synthetic_pool(name: str, size: int) -> Floats:
    """In `learning`, every prompt's log-odds rise by 6 over the run. The other pools stand still."""
    generator = np.random.default_rng(0)
    if name == "learning":
        log_odds = generator.normal(-3, 3, size) + np.linspace(0, 6, LEARNING_STAGES)[:, None]
        return 1 / (1 + np.exp(-log_odds))
    return generator.beta(*BETA_SHAPES[name], (1, size))


def synthetic_features(pool: Floats, correlation: float, seed: int) -> Floats:
    """Stands in for a model's hidden states: noise, but for one dimension that follows the pass rate."""
    features = np.random.default_rng([seed, 3]).standard_normal((pool.shape[1], FEATURE_DIMENSIONS))
    rates = pool.mean(axis=0)
    signal = (rates - rates.mean()) / (rates.std() or 1)
    features[:, 0] = correlation * signal + (1 - correlation**2) ** 0.5 * features[:, 0]
    return features
