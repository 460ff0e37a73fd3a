"""A reward that has not judged a response gives it 0, or the worst that a judged one got if that is less."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from cero.config.reward import RewardConfig
from cero.records import Group, Verdict

Floors = Mapping[str, float]  # by the reward's name, and unweighted


def floors_of(groups: Sequence[Group], config: RewardConfig) -> dict[str, float]:
    """For each reward that has judged one of these responses."""
    floors = {}
    for term in config.terms:
        values = list(_judged_values(groups, term.label, config))
        if values:
            worst = min if term.weight >= 0 else max
            floors[term.label] = worst(0.0, *values)
    return floors


def with_floors(group: Group, floors: Floors, config: RewardConfig) -> Group:
    return replace(group, verdicts=[_lowered(verdict, floors, config) for verdict in group.verdicts])


def _judged_values(groups: Sequence[Group], name: str, config: RewardConfig) -> Iterable[float]:
    for group in groups:
        for verdict in group.verdicts:
            value = verdict.parts.get(name) if config.functions else verdict.deciding
            if value is not None and name not in verdict.unjudged:
                yield value


def _lowered(verdict: Verdict, floors: Floors, config: RewardConfig) -> Verdict:
    for term in config.terms:
        floor = floors.get(term.label)
        if floor and term.label in verdict.unjudged:
            parts = dict(verdict.parts)
            if term.label in parts:
                parts[term.label] += floor
            verdict = replace(verdict, reward=verdict.reward + term.weight * floor, parts=parts)
    return verdict
