"""A reward that has not judged a response gives it 0, or the worst that a judged one got if that is less."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cero.config.reward import RewardConfig, RewardTerm
from cero.records import Group, Verdict

Floors = Mapping[str, float]  # by the reward's name, and unweighted


def floors_of(groups: Sequence[Group], config: RewardConfig) -> dict[str, float]:
    """For each reward that has judged one of these responses."""
    floors = {}
    for term in config.terms:
        judged = [
            verdict
            for group in groups
            for verdict in group.verdicts
            if _value(verdict, term, config) is not None
        ]
        values = [_value(verdict, term, config) or 0.0 for verdict in judged]
        if not values:
            continue
        floors[term.label] = min(0.0, *values) if term.weight >= 0 else max(0.0, *values)
        # Where only right answers were judged, as under an agent that raises at a wrong one, the worst is the best.
        all_alike = term == config.decider and min(values) == max(values) <= 0 <= term.weight
        if all_alike and (values[0] < 0 or judged[0].success):
            floors[term.label] -= 1
    return floors


def with_floors(group: Group, floors: Floors, config: RewardConfig) -> Group:
    return replace(group, verdicts=[_lowered(verdict, floors, config) for verdict in group.verdicts])


def _value(verdict: Verdict, term: RewardTerm, config: RewardConfig) -> float | None:
    """None if that reward has not judged it."""
    if term.label in verdict.unjudged:
        return None
    return verdict.parts.get(term.label) if config.functions else verdict.deciding


def _lowered(verdict: Verdict, floors: Floors, config: RewardConfig) -> Verdict:
    for term in config.terms:
        floor = floors.get(term.label)
        if floor and term.label in verdict.unjudged:
            parts = dict(verdict.parts)
            if term.label in parts:
                parts[term.label] += floor
            verdict = replace(verdict, reward=verdict.reward + term.weight * floor, parts=parts)
    return verdict
