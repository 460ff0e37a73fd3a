"""What there is to say about a source's rows, counted by kind."""

from collections import defaultdict

from cero.data.problems import counted

SHOWN_ROWS = 5


class Findings:
    def __init__(self) -> None:
        self.summary, self.unit = "", "row"
        self.notes: list[str] = []
        self.remarks: list[str] = []  # warnings about the source as a whole
        # Row numbers, by what was found.
        self.left_out: dict[str, list[int]] = defaultdict(list)
        self.doubts: dict[str, list[int]] = defaultdict(list)

    def losses(self) -> list[str]:
        return [f"left out {self._rows(numbers)}: {cause}." for cause, numbers in self.left_out.items()]

    def warnings(self) -> list[str]:
        doubts = [f"in {self._rows(numbers)}, {doubt}." for doubt, numbers in self.doubts.items()]
        return self.remarks + self.losses() + doubts

    def _rows(self, numbers: list[int]) -> str:
        places = sorted(set(numbers))
        shown = ", ".join(map(str, places[:SHOWN_ROWS])) + ", ..." * (len(places) > SHOWN_ROWS)
        return f"{counted(len(numbers), 'example')} ({self.unit}{'s' * (len(places) > 1)} {shown})"
