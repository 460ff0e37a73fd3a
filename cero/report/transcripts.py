"""Choosing the groups whose transcripts the page holds. Neither memory nor the page grows with the run."""

import heapq
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from cero.report.runs import Run
from cero.report.samples import SampledGroup, sampled_groups

GROUPS = 200
BYTES_A_GROUP = 64 * 1024  # on average. Where transcripts are longer, the page holds fewer
# The steps are cut into spans, which take turns in this order, so that even a few groups cover the run.
SPAN_TURNS = (1, 4, 2, 6, 3, 7, 5, 0)


@dataclass(frozen=True)
class Selection:
    groups: list[SampledGroup]  # as the run made them
    total: int  # of the groups that they were chosen from

    @property
    def steps(self) -> list[int]:
        return sorted({group.step for group in self.groups})

    @property
    def tools(self) -> list[str]:
        return sorted({name for group in self.groups for name in group.failing_tools})

    @property
    def levels(self) -> dict[float, int]:
        """Each reward's rank, from the lowest."""
        rewards = sorted({reward for group in self.groups for reward in group.kept_rewards})
        return {reward: rank for rank, reward in enumerate(rewards)}

    def latest_error(self, tool: str) -> str:
        errors = (pair for group in self.groups[::-1] for each in group.kept for pair in each.tool_errors)
        return next((error for name, error in errors if name == tool), "")

    @property
    def latest_failure(self) -> str:
        return next((each.failure for group in self.groups[::-1] for each in group.kept if each.failure), "")


def select_groups(run: Run, most: int = GROUPS, steps: range | None = None) -> Selection:
    """Each reason to show a group gets an equal share of the page, so a rare failure is never crowded out."""
    last = max((row["step"] for row in run.steps), default=1)
    first, last = (steps[0], min(steps[-1], last)) if steps else (1, last)
    # For each reason and span, a heap of its best candidates: their merit, offset and size.
    queues: dict[tuple[str, int], list[tuple[float, int, int]]] = defaultdict(list)
    total = 0
    for group in sampled_groups(run.folder):
        if steps and group.step not in steps:
            continue
        total += 1
        span = (min(group.step, last) - first) * len(SPAN_TURNS) // max(1, last - first + 1)
        for reason, merit in _reasons(group):
            queue = queues[reason, SPAN_TURNS[max(0, span)]]
            (heapq.heappush if len(queue) < most else heapq.heappushpop)(
                queue, (merit, group.offset, group.size)
            )
    by_reason: dict[str, list[tuple[int, int, int, int]]] = defaultdict(list)
    for (reason, turn), queue in queues.items():
        by_reason[reason] += [
            (rank, turn, at, size) for rank, (_, at, size) in enumerate(sorted(queue, reverse=True))
        ]
    in_turn = sorted(
        (rank, at, size) for each in by_reason.values() for rank, (*_, at, size) in enumerate(sorted(each))
    )
    chosen, capacity = set[int](), most * BYTES_A_GROUP
    for _, offset, size in in_turn:
        if len(chosen) < most and capacity > 0 and offset not in chosen:
            chosen.add(offset)
            capacity -= size
    found = (next(sampled_groups(run.folder, offset), None) for offset in sorted(chosen))
    return Selection([group for group in found if group], total)  # a resume may have cut the file back


def _reasons(group: SampledGroup) -> Iterator[tuple[str, float]]:
    lot = zlib.crc32(b"%d" % group.offset)  # as good as chance, and the same run gives the same page
    for reason in ("any", *group.kinds, *(f"tool {name}" for name in group.failing_tools)):
        yield reason, lot
    if rewards := group.kept_rewards:
        yield "highest", rewards[0]
        yield "lowest", -rewards[-1]
