"""From rows to distinct, gradable problems, with a count of all that was left out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from cero.data import schemas
from cero.data.instructions import bare_problem
from cero.data.schemas import Message, Schema
from cero.data.sources import Source, open_source
from cero.data.table import Table
from cero.errors import UserError
from cero.records import Problem, problem_id

UsableGolds = Callable[[Sequence[str]], list[bool]]
MAX_PROBLEMS = 2_000_000
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")
DROP_REASONS = {
    "no_problem": "no problem text",
    "no_gold": "no single gold",
    "conflicting_golds": "conflicting golds",
    "unusable_gold": "a gold that the grader cannot read",
}


# Golds that are kept as written, though they may not be what their author meant.
DOUBTFUL_GOLDS = {
    r"-?\d+,(\d{1,2}|\d{4,})|-?0,\d+": "may have a decimal comma, but is read as a list. Use a decimal point",
    r"-?\d(\.\d+)?E[+-]\d+": "may have been rounded by a spreadsheet. Write out its digits, as text",
    r"\d\d?-[A-Z][a-z]{2}|\d\d?[./]\d\d?[./]\d{4}": "may be a fraction turned into a date. Save it as text",
    r"(?s).{300,}": "looks like a worked solution. Name the column of final answers with `answer_column`",
}
# What is left of \frac, \times, \begin or \right when JSON or Python reads the backslash as an escape.
EATEN_BACKSLASH = re.compile("\frac|\times|\text|\theta|\begin|\binom|\boxed|\right")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True, slots=True)
class Entry:
    """A problem, the conversation in which its source poses it, and where it first stands."""

    problem: Problem
    messages: tuple[Message, ...]
    number: int


@dataclass(slots=True)
class ProblemSet:
    name: str
    description: str
    unit: str
    schema: Schema
    entries: list[Entry] = field(default_factory=list)
    rows: int = 0
    duplicates: int = 0  # rows that repeat an earlier problem
    dropped: dict[str, list[int]] = field(default_factory=lambda: {reason: [] for reason in DROP_REASONS})

    def summary(self) -> str:
        return (
            f"{counted(self.rows, 'row')} of {self.name} ({self.description}; "
            f"problem in `{self.schema.prompt}`, gold in `{self.schema.answer}`), "
            f"with {counted(self.duplicates, 'duplicate')}"
        )

    def places(self, numbers: Sequence[int]) -> str:
        shown = ", ".join(map(str, numbers[:5])) + (", ..." if len(numbers) > 5 else "")
        return f"{self.unit}{'s' if len(numbers) > 1 else ''} {shown}"

    def drop_lines(self) -> list[str]:
        return [
            f"dropped {len(numbers):,} with {DROP_REASONS[reason]} ({self.places(numbers)})"
            for reason, numbers in self.dropped.items()
            if numbers
        ]

    def warnings(self) -> list[str]:
        lines = []
        for pattern, doubt in DOUBTFUL_GOLDS.items():
            if hits := [entry for entry in self.entries if re.fullmatch(pattern, entry.problem.gold)]:
                places = self.places([entry.number for entry in hits])
                lines.append(f"the gold {hits[0].problem.gold[:30]!r} ({places}) {doubt}.")
        if numbers := [
            e.number for e in self.entries if EATEN_BACKSLASH.search(e.problem.text + e.problem.gold)
        ]:
            lines.append(
                f"a LaTeX backslash became a control character, as in <form feed>rac, in "
                f"{counted(len(numbers), 'problem')} ({self.places(numbers)}). The text is used as it stands."
            )
        return lines


def gold_key(gold: str) -> Decimal | str:
    """Equal for mere spellings of one gold, such as 025, 25.0 and $25$."""
    text = re.sub(r"\s|\$|\\left|\\right|\\[,!;]", "", gold).replace("\\dfrac", "\\frac").replace("−", "-")
    if schemas.THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    return Decimal(text) if PLAIN_NUMBER.fullmatch(text) else text


def load_problems(source: Source, usable_golds: UsableGolds) -> ProblemSet:
    table = open_source(source, schemas.wanted_columns(source))
    found = _distinct(table, schemas.find_schema(table, source))
    golds = list(dict.fromkeys(entry.problem.gold for entry in found.entries))
    usable = dict(zip(golds, usable_golds(golds), strict=True))
    found.dropped["unusable_gold"] = [
        entry.number for entry in found.entries if not usable[entry.problem.gold]
    ]
    found.entries = [entry for entry in found.entries if usable[entry.problem.gold]]
    if not found.entries:
        raise UserError(
            f"no usable problem in {'; '.join([found.summary(), *found.drop_lines()])}. "
            "Check the rows, or name other columns with `prompt_column` and `answer_column`."
        )
    return found


def _distinct(table: Table, schema: Schema) -> ProblemSet:
    found = ProblemSet(table.name, table.description, table.unit, schema)
    by_id: dict[str, Entry] = {}
    by_messages: dict[tuple[Message, ...], Entry] = {}  # spares an exact copy the patterns and the hash
    conflicting: set[str] = set()
    for number, row in table.rows:
        found.rows += 1
        try:
            messages = schemas.read_messages(schemas.cell(row, schema.prompt))
            gold = schemas.read_gold(schemas.cell(row, schema.answer))
            rate = schemas.read_pass_rate(schemas.cell(row, schema.pass_rate)) if schema.pass_rate else None
            entry = by_messages.get(messages) or _entry(messages, gold, rate, number)
        except ValueError as error:
            raise UserError(f"{table.name}, {table.unit} {number}: {error}. Mend or remove it.") from error
        if entry is None or not gold:
            found.dropped["no_gold" if entry else "no_problem"].append(number)
            continue
        first = by_messages[messages] = by_id.setdefault(entry.problem.id, entry)
        if first.number != number:
            found.duplicates += 1
            if gold != first.problem.gold and gold_key(gold) != gold_key(first.problem.gold):
                conflicting.add(first.problem.id)
        elif len(by_id) > MAX_PROBLEMS:
            raise UserError(f"{table.name} is over the limit of {MAX_PROBLEMS:,} problems. Use a part of it.")
    found.dropped["conflicting_golds"] = sorted(by_id[key].number for key in conflicting)
    found.entries = [entry for key, entry in by_id.items() if key not in conflicting]
    return found


def _entry(messages: tuple[Message, ...], gold: str, pass_rate: float | None, number: int) -> Entry | None:
    text = bare_problem(messages[-1].content) if messages else ""
    if not text:
        return None
    if re.search("[\ud800-\udfff]", "".join([gold, *(message.content for message in messages)])):
        raise ValueError("it holds half of a Unicode surrogate pair, which no tokenizer accepts")
    # Earlier turns can change what the last one asks, so they are part of the id.
    turns = [message.content for message in messages[:-1] if message.role != "system"]
    tidy = tuple(Message(role, content.strip()) for role, content in messages)
    return Entry(Problem(problem_id("\n".join([*turns, text])), text, gold, pass_rate), tidy, number)
