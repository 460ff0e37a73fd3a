"""Several allocators over several seeds: the figures behind `cero simulate`."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

from cero.allocation.arrays import Floats
from cero.allocation.simulation.runs import ratio, simulate, simulate_warm, utility_with_fixed_q
from cero.config.allocator import BASELINES, AllocatorConfig

Figures = dict[str, Any]


def compare(
    configs: Mapping[str, AllocatorConfig],
    pool: Floats,
    seeds: int,
    batch_rollouts: int | None,
    warm: bool,
    feature_correlation: float = 0.0,
) -> dict[str, Figures]:
    """Each rule's measures as means over the seeds. One of the rules must be labelled `uniform`."""
    results: dict[str, Figures] = {}
    for label, config in configs.items():
        run = simulate_warm if warm and config.name not in BASELINES else simulate
        outcomes = [run(config, pool, seed, batch_rollouts, feature_correlation) for seed in range(seeds)]
        values = {
            name: [value for outcome in outcomes if (value := outcome.measures[name]) is not None]
            for name in outcomes[0].measures
        }
        reasons = (outcome.allocator.unspent_reason() for outcome in outcomes)
        results[label] = {
            **{name: fmean(column) if column else None for name, column in values.items()},
            "std": {name: stdev(column) if len(column) > 1 else None for name, column in values.items()},
            "unspent_reason": next(filter(None, reasons), None),
        }
    for figures in results.values():
        figures["signal_vs_uniform"] = ratio(
            figures["signal_per_rollout"], results["uniform"]["signal_per_rollout"]
        )
    return results


def regret_curve(config: AllocatorConfig, size: int, horizons: Sequence[int], seeds: int) -> list[Figures]:
    """OPT − ALG with q fixed, for each number of epochs, as means over the seeds."""
    curve = []
    for epochs in horizons:
        run = config.model_copy(update={"epochs": epochs})
        utilities = [utility_with_fixed_q(run, size, seed) for seed in range(seeds)]
        optimum, achieved = (fmean(column) for column in zip(*utilities, strict=True))
        curve.append(
            {
                "epochs": epochs,
                "share_of_optimum": achieved / optimum,
                "regret": optimum - achieved,
                "regret_over_sqrt_epochs": (optimum - achieved) / math.sqrt(epochs),
            }
        )
    return curve
