"""What an evaluation gives, and its avg@k and pass@k with 95% intervals."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from cero.records import Estimate, accuracy

Z_95 = 1.959964
REWARD, PART = "reward", "reward/"  # the mean reward's measure, and how those of its parts begin
Headline = Literal["accuracy", "reward"]


class Counts(TypedDict):
    """A set's samples, and those of them that got no ordinary verdict."""

    samples: int
    truncated: int
    killed: int  # whose grading hit its time or memory cap
    failed: int  # episodes that an agent or the environment could not see through. They count as wrong
    unscored: int  # to which no reward applied. They alone are left out of the scores
    first_failure: str | None


class Scores(TypedDict):
    """`sets` and `average` map a measure, such as `avg@16`, `pass@4` or `reward`, to its estimate."""

    sets: dict[str, dict[str, Estimate]]
    average: dict[str, Estimate]
    headline: NotRequired[Headline]
    counts: NotRequired[dict[str, Counts]]
    conditions: NotRequired[dict[str, dict[str, Any]]]  # see runtime/eval_journal.py
    tasks: NotRequired[dict[str, "Scores"]]  # each task's sets by themselves


def pass_at_k(samples: int, successes: int, k: int) -> float:
    """The unbiased estimate of the chance that one of k responses is right."""
    return 1 - math.comb(samples - successes, k) / math.comb(samples, k)


def score_sets(
    successes: Mapping[str, Sequence[int]], samples: int, trials: Mapping[str, Sequence[int]] | None = None
) -> Scores:
    """From each set's successes a problem. The average weighs sets equally, as the paper's does.

    `trials` gives each problem's scored responses, where those may be fewer than `samples`.
    """
    tried = trials or {name: [samples] * len(wins) for name, wins in successes.items()}
    sizes = sorted({2**power for power in range(samples.bit_length())} | {samples})
    measures = {f"avg@{samples}": 1} | {f"pass@{k}": k for k in sizes}
    by_problem = {
        measure: {
            name: np.array(
                [pass_at_k(n, won, min(k, n)) for won, n in zip(wins, tried[name], strict=True) if n]
            )
            for name, wins in successes.items()
        }
        for measure, k in measures.items()
    }
    return {
        "sets": {
            name: {m: estimate([values[name]]) for m, values in by_problem.items()} for name in successes
        },
        "average": {measure: estimate(list(values.values())) for measure, values in by_problem.items()},
    }


def estimate(sets: Sequence[NDArray[np.float64]]) -> Estimate:
    """The mean of the sets' means, with a Wilson interval.

    Samples of one problem are not independent, so the interval takes the number of trials that would give
    the variance seen between problems, and no fewer than the number of problems.
    """
    mean = float(np.mean([values.mean() for values in sets]))
    variance = sum(values.var(ddof=1) / len(values) for values in sets if len(values) > 1) / len(sets) ** 2
    trials = len(sets) ** 2 / sum(1 / len(values) for values in sets)
    if variance > 1e-12:
        trials = max(trials, mean * (1 - mean) / float(variance))
    spread = Z_95**2 / trials
    centre = (mean + spread / 2) / (1 + spread)
    radius = math.sqrt(spread * mean * (1 - mean) + spread**2 / 4) / (1 + spread)
    return {
        "value": mean,
        "low": max(0.0, min(mean, centre - radius)),
        "high": min(1.0, max(mean, centre + radius)),
    }


def repeats_accuracy(reward: Any, share: Any, parts: Sized | None) -> bool:
    """Then the reward is not worth a figure of its own, as with a lone reward of 0 or 1."""
    return math.isclose(reward, share, abs_tol=1e-9) and len(parts or ()) < 2


def format_scores(scores: Scores) -> str:
    if "tasks" in scores:
        return "\n".join(map(format_scores, scores["tasks"].values()))
    rows = [*scores["sets"].items(), *([("average", scores["average"])] if len(scores["sets"]) > 1 else [])]
    width, shown, lines = max(len(name) for name, _ in rows), _worth_showing(scores), []
    for name, row in rows:
        lines.append(f"  {name:<{width}}" + "".join(_formatted(m, row[m]) for m in shown))
        if len(parts := _parts(row)) > 1:
            lines.append(" " * (width + 4) + ", ".join(f"{m} {row[m]['value']:.3f}" for m in parts))
    for name, counts in scores.get("counts", {}).items():
        remarks = {
            "were truncated": counts["truncated"],
            "count as wrong, since grading them was killed": counts["killed"],
            "count as wrong, since their episodes failed": counts["failed"],
            "are left out, since they got no reward": counts["unscored"],
        }
        for remark, count in remarks.items():
            if count:
                lines.append(f"  {name}: {count:,} of {counts['samples']:,} samples {remark}.")
    return "\n".join(lines)


def _worth_showing(scores: Scores) -> list[str]:
    average = scores["average"]
    shares = [measure for measure in average if not measure.startswith(REWARD)]
    if scores.get("headline") == "reward":
        return [REWARD, shares[0]] if accuracy(average)["value"] else [REWARD]
    says_more = REWARD in average and not repeats_accuracy(
        average[REWARD]["value"], accuracy(average)["value"], _parts(average)
    )
    return [shares[0], shares[-1], *[REWARD] * says_more]


def _parts(measures: Mapping[str, Estimate]) -> list[str]:
    return [measure for measure in measures if measure.startswith(PART)]


def _formatted(measure: str, score: Estimate) -> str:
    form = ".3f" if measure == REWARD else ".1%"
    return f"  {measure} {score['value']:6{form}} [{score['low']:{form}}, {score['high']:{form}}]"
