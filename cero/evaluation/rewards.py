"""The mean reward of an evaluation and of its parts, and whether those or the accuracy should lead."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

import numpy as np
from scipy.special import stdtrit

from cero.config.reward import RewardConfig
from cero.evaluation.scores import PART, REWARD, Headline, Scores
from cero.records import Estimate, Group, Verdict


def with_rewards(scores: Scores, sets: Mapping[str, Sequence[Group]]) -> Scores:
    """Weighed as the accuracy is: problems equally within a set, and sets equally in the average."""
    by_set = {name: _means_by_problem(groups) for name, groups in sets.items()}
    measures = sorted({measure for means in by_set.values() for measure in means})
    return {
        **scores,
        "sets": {
            name: scores["sets"][name] | {m: mean_estimate([means[m]]) for m in measures if m in means}
            for name, means in by_set.items()
        },
        "average": scores["average"]
        | {m: mean_estimate([means[m] for means in by_set.values() if m in means]) for m in measures},
    }


def mean_estimate(sets: Sequence[Sequence[float]]) -> Estimate:
    """The mean of the sets' means, with Student's interval over problems. A lone problem gives it no width."""
    mean, varied = fmean(map(fmean, sets)), [values for values in sets if len(values) > 1]
    error = math.sqrt(sum(np.var(values, ddof=1) / len(values) for values in varied)) / len(sets)
    radius = error * float(stdtrit(min(map(len, varied), default=2) - 1, 0.975))
    return {"value": mean, "low": mean - radius, "high": mean + radius}


def headline_of(config: RewardConfig, verdicts: Iterable[Verdict]) -> Headline:
    """Accuracy means something if the user set the threshold, or if the default one tells passes from failures."""
    if config.success_threshold != 1:
        return "accuracy"
    judged = {(round(float(v.deciding), 6), v.success) for v in verdicts if v.deciding is not None}
    passes = [value for value, success in judged if success]
    if passes:
        return "accuracy" if len(passes) == 1 and passes[0].is_integer() else "reward"
    return "reward" if any(value for value, _ in judged) else "accuracy"


def _means_by_problem(groups: Iterable[Group]) -> dict[str, list[float]]:
    """A part counts only where it applied."""
    means = defaultdict(list)
    for group in groups:
        values = defaultdict(list)
        for verdict in (verdict for verdict in group.verdicts if verdict.scored):
            values[REWARD].append(verdict.reward)
            for name, value in verdict.parts.items():
                values[PART + name].append(value)
        for measure, seen in values.items():
            means[measure].append(fmean(seen))
    return dict(means)
