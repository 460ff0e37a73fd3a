"""The warning about a tool that fails on nearly every call, whenever in a run that begins."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator

from cero.records import Group

RECENT_CALLS, FEWEST_CALLS, FEWEST_AT_THE_END = 64, 16, 3
NEARLY_ALL = 0.9
FIX = "Fix the tool, or its description if the model calls it wrongly."
THREAD_FIX = "Set environment.thread=main to run it on the thread that made its objects."


class ToolHealth:
    def __init__(self) -> None:
        self._recent: dict[str, deque[str]] = defaultdict(lambda: deque(maxlen=RECENT_CALLS))  # errors, or ""
        self._warned: set[str] = set()

    def add(self, groups: Iterable[Group]) -> None:
        for episode in (r.episode for group in groups for r in group.rollouts if r.episode):
            for name, error in episode.tool_outcomes:
                self._recent[name].append(error)

    def warnings(self, *, last_chance: bool = False) -> Iterator[str]:
        """One for each tool at most."""
        for name, calls in self._recent.items():
            errors = Counter(filter(None, calls))
            enough = len(calls) >= (FEWEST_AT_THE_END if last_chance else FEWEST_CALLS)
            if name and name not in self._warned and enough and errors.total() >= NEARLY_ALL * len(calls):
                self._warned.add(name)
                commonest = errors.most_common(1)[0][0]
                yield (
                    f"the tool {name} failed in {errors.total()} of its last {len(calls)} calls. "
                    f"{THREAD_FIX if 'thread' in commonest.lower() else FIX} Its most frequent error: {commonest}"
                )
