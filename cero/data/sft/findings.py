"""What there is to say about a source's rows, counted by kind."""

from collections import defaultdict

from cero.data import backslashes
from cero.data.losses import how_to_accept, is_too_large
from cero.data.problems import counted

SHOWN_ROWS = 5
# Which is no loss.
MARKED_AS_BAD = "a column such as `label` marks the reply as bad. If it does not, add it to `ignore_columns`"


class Findings:
    def __init__(self) -> None:
        self.summary, self.unit = "", "row"
        self.notes: list[str] = []
        self.remarks: list[str] = []  # warnings about the source as a whole
        self.faults: list[str] = []  # why a run must not use it
        self.lost_backslashes: list[int] = []
        # Row numbers, by what was found.
        self.left_out: dict[str, list[int]] = defaultdict(list)
        self.lint: dict[str, list[int]] = defaultdict(list)

    def losses(self) -> list[str]:
        return [f"left out {self.rows(numbers)}: {cause}." for cause, numbers in self.left_out.items()]

    def refusals(self, kept: int, max_dropped: float | None) -> list[str]:
        lines = list(self.faults)
        if self.lost_backslashes:
            lines.append(f"in {self.rows(self.lost_backslashes)}, {backslashes.COMPLAINT}.")
        lost = sum(len(numbers) for cause, numbers in self.left_out.items() if cause != MARKED_AS_BAD)
        if is_too_large(lost, lost + kept, max_dropped):
            lines.append(" ".join([*self.losses(), how_to_accept(lost, lost + kept)]))
        return lines

    def warnings(self) -> list[str]:
        lines = [f"in {self.rows(numbers)}, {finding}." for finding, numbers in self.lint.items()]
        return self.remarks + self.losses() + lines

    def rows(self, numbers: list[int]) -> str:
        places = sorted(set(numbers))
        shown = ", ".join(map(str, places[:SHOWN_ROWS])) + ", ..." * (len(places) > SHOWN_ROWS)
        return f"{counted(len(numbers), 'example')} ({self.unit}{'s' * (len(places) > 1)} {shown})"
