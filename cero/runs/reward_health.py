"""Warnings that a reward does not mean what its author is likely to have meant."""

from collections.abc import Collection, Iterator, Sequence

from cero.config import Config
from cero.records import Group, Verdict


def doubts_about_the_parts(
    config: Config, groups: Sequence[Group], in_trls_style: Collection[str]
) -> Iterator[str]:
    """From a run's first groups."""
    reward = config.reward
    judged = [v for group in groups for v in group.verdicts if v.deciding is not None]
    values = {term.label: _values(judged, term.label, bool(reward.functions)) for term in reward.terms}
    varying = [label for label, seen in values.items() if len(seen) > 1 and label != reward.decider.label]
    if varying and reward.success_from is None and len({v.success for v in judged}) == 1:
        telling = [
            label for label in varying if min(values[label]) < reward.success_threshold <= max(values[label])
        ]
        name = (telling or varying)[-1]
        yield (
            f"{reward.decider.label} decides success, and {'always' if judged[0].success else 'never'} succeeded in "
            f"the first {len(judged)} responses, while {', '.join(telling or varying)} varied. The allocator and the "
            f"accuracy see only successes. If {name} should decide, set reward.success_from={name}."
        )
    alone = len(judged) > 1 and all(len(group.rollouts) == 1 for group in groups)
    for label in in_trls_style:
        if alone and len(values[label]) == 1:
            yield (
                f"{label} gave all of the first {len(judged)} responses {min(values[label]):g}, and it is called with "
                "one completion at a time. If it compares completions, set reward.per=batch."
            )


def _values(verdicts: Sequence[Verdict], label: str, in_parts: bool) -> set[float]:
    return {value for v in verdicts if (value := v.parts.get(label) if in_parts else v.deciding) is not None}
