"""The study's tables, in Markdown."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import BEST
from benchmarks.study.results import Arm, break_even, cost_ratios, saving


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def mean_and_error(values: Sequence[float] | np.ndarray) -> str:
    return f"{np.mean(values):.1f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.1f}"


def saving_text(baseline: Arm, arm: Arm, measure: str = "accuracy") -> str:
    """A ratio at the edge of the budgets' range is only a bound."""
    most, least = baseline.budgets[-1] / arm.budgets[0], baseline.budgets[0] / arm.budgets[-1]

    def shown(ratio: float) -> str:
        return ("≥" if ratio > 0.999 * most else "≤" if ratio < 1.001 * least else "") + f"{ratio:.1f}"

    value, low, high = map(shown, saving(baseline, arm, measure))
    return "" if baseline.trial == arm.trial else f"{value}× [{low}, {high}]"


def rival(name: str, arms: Mapping[str, Arm]) -> Arm | None:
    """The best GRPO, with replay on both sides or on neither."""
    return arms.get(f"{BEST}_replay" if name.endswith("_replay") else BEST)


def accuracy_table(arms: Mapping[str, Arm]) -> str:
    budgets = sorted({budget for arm in arms.values() for budget in arm.budgets})
    rows = [
        [
            f"`{arm.trial.arm}`",
            f"{arm.trial.lr:g}, {arm.trial.batch}",
            *(
                mean_and_error(arm.measure("accuracy")[arm.budgets.index(b)]) if b in arm.budgets else ""
                for b in budgets
            ),
            saving_text(arms["grpo_8"], arm),
            *([saving_text(best, arm)] if (best := rival(name, arms)) else []),
        ]
        for name, arm in arms.items()
    ]
    savings = ["Saving on `grpo_8`", *(["On the best GRPO"] if BEST in arms else [])]
    return table(["Arm", "Rate, batch", *(f"{budget:,}" for budget in budgets), *savings], rows)


def greedy_table(pools: Mapping[str, Mapping[str, Arm]]) -> str:
    rows = []
    for pool, arms in pools.items():
        if BEST in arms:
            sides = [arms[name] for name in ("grpo_8", BEST, "cero_learned")]
            ends = (mean_and_error(side.measure("greedy_accuracy")[-1]) for side in sides)
            rows.append(
                [pool, *ends, *(saving_text(side, sides[2], "greedy_accuracy") for side in sides[:2])]
            )
    return table(
        ["Pool", "`grpo_8`", "The best GRPO", "`cero_learned`", "Saving on `grpo_8`", "On the best GRPO"],
        rows,
    )


def cost_table(pools: Mapping[str, Mapping[str, Arm]]) -> str:
    rows = []
    for pool, arms in pools.items():
        for name, against in (
            ("cero_learned", "grpo_8"),
            ("cero_learned", BEST),
            ("cero_learned_replay", f"{BEST}_replay"),
        ):
            if against in arms:
                generation, learner = cost_ratios(arms[against], arms[name])
                share = break_even(generation, learner)
                pays = "never" if share is None else f"{share:.0%}" if share else "always"
                rows.append(
                    [
                        pool,
                        f"`{name}`",
                        f"`{arms[against].trial.arm}`",
                        f"{generation:.2f}×",
                        f"{learner:.2f}×",
                        pays,
                    ]
                )
    return table(["Pool", "Arm", "Against", "Generated tokens", "Learner's work", "Pays above"], rows)


def ablation_table(ablations: Mapping[str, Sequence[Outcome]]) -> str:
    rows = [
        [
            f"`{name}`",
            mean_and_error([o.accuracy for o in runs]),
            f"{np.mean([o.learner_tokens for o in runs]):,.0f}",
        ]
        for name, runs in ablations.items()
    ]
    return table(["Arm", "Accuracy", "Learner tokens"], rows)


def confirmation_table(confirmed: Mapping[tuple[str, int], Sequence[Outcome]]) -> str:
    rows = []
    for (name, budget), runs in confirmed.items():
        tokens = (
            np.mean([getattr(o, f"{kind}_tokens") for o in runs])
            for kind in ("generated", "learner", "feature")
        )
        seconds = (
            runs[0].generate_seconds,
            runs[0].learner_seconds,
            runs[0].feature_seconds,
            runs[0].seconds,
        )
        accuracy = mean_and_error([outcome.accuracy for outcome in runs])
        rows.append(
            [
                f"`{name}`",
                f"{budget:,}",
                accuracy,
                *(f"{t:,.0f}" for t in tokens),
                *(f"{s:.1f}" for s in seconds),
            ]
        )
    tokens_header = ["Generated tokens", "Learner tokens", "Feature tokens"]
    return table(
        [
            "Arm",
            "Rollouts",
            "Accuracy",
            *tokens_header,
            "Generation, s",
            "Learner, s",
            "Features, s",
            "All, s",
        ],
        rows,
    )
