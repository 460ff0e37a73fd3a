"""From rows to distinct, gradable problems, with a count of all that was left out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import islice

from cero.data import doubts, schemas
from cero.data.cells import gold_key
from cero.data.instructions import bare_problem
from cero.data.rows import RecordGoldError, RowReader
from cero.data.schemas import Message, Schema
from cero.data.sources import Source, open_source
from cero.data.table import Table
from cero.errors import UserError
from cero.records import SPELLINGS, Problem, problem_id

UsableGolds = Callable[[Sequence[str]], list[bool]]
MAX_PROBLEMS = 2_000_000
DROP_REASONS = {
    "no_problem": "no problem text",
    "no_gold": "no single gold",
    "conflicting_golds": "conflicting golds",
    "unusable_gold": "a gold that the grader cannot read",
}
SEVERAL_GOLDS = "Set `several_golds` to parts if all must be given, or to alternatives if any one is right"
RECORD_GOLD = "the gold is a record or a nested list, which needs your own reward. Set reward.function"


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
    remarks: list[str] = field(default_factory=list)
    for_math: bool = True
    conflicting_rows: int = 0  # distinct rows beyond each conflicting problem's first
    unequal_golds: list[int] = field(default_factory=list)

    def summary(self) -> str:
        columns = " + ".join(
            f"`{name}`" for name in (*self.schema.before, self.schema.prompt, *self.schema.choices)
        )
        gold = f"gold in `{self.schema.answer}`" if self.schema.answer else "no gold"
        return (
            f"{counted(self.rows, 'row')} of {self.name} ({self.description}; "
            f"problem in {columns}, {gold}), "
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

    def losses(self) -> list[str]:
        lines = []
        if self.unequal_golds:
            lines.append(
                f"the golds of {self.places(self.unequal_golds)} are several, and unequal. {SEVERAL_GOLDS}."
            )
        lost = sum(map(len, self.dropped.values()))
        # A problem with conflicting golds stood in two rows or more.
        if lost + self.conflicting_rows > doubts.NOTABLE_LOSS * (
            distinct := lost + self.conflicting_rows + len(self.entries)
        ):
            reason = max(self.dropped, key=lambda reason: len(self.dropped[reason]))
            cause = (
                "" if 2 * len(self.unequal_golds) > lost else f" Most likely {doubts.LIKELY_CAUSES[reason]}."
            )
            share = (lost + self.conflicting_rows) / distinct
            lines.append(
                f"{share:.0%} of the distinct rows were dropped, most with {DROP_REASONS[reason]}.{cause}"
            )
        return lines

    def warnings(self) -> list[str]:
        lines = self.remarks + self.losses()
        graded = self.entries if self.for_math else []
        for pattern, doubt in doubts.DOUBTFUL_GOLDS.items():
            if hits := [entry for entry in graded if re.fullmatch(pattern, entry.problem.gold)]:
                places = self.places([entry.number for entry in hits])
                lines.append(f"the gold {hits[0].problem.gold[:30]!r} ({places}) {doubt}.")
        if numbers := [
            e.number for e in self.entries if doubts.EATEN_BACKSLASH.search(e.problem.text + e.problem.gold)
        ]:
            lines.append(
                f"a LaTeX backslash became a control character, as in <form feed>rac, in "
                f"{counted(len(numbers), 'problem')} ({self.places(numbers)}). The text is used as it stands."
            )
        return lines


def load_problems(
    source: Source, usable_golds: UsableGolds, *, for_math: bool = True, keep_rows: bool = False
) -> ProblemSet:
    """`for_math` reads each gold as a final answer, and `keep_rows` keeps every column for an own reward."""
    wanted = schemas.wanted_columns(source)
    table = open_source(source, wanted)
    schema = schemas.find_schema(table, source, needs_gold=for_math)
    if not (needed := set(table.columns) if keep_rows else schema.columns) <= wanted:
        table = open_source(source, wanted := wanted | needed)
    found = ProblemSet(table.name, table.description, table.unit, schema, for_math=for_math)
    reader = RowReader(schema, source.options, for_math)
    if schema.choices and for_math and not source.options.choice_gold:
        found.remarks += reader.find_choice_style(open_source(source, wanted))
    _distinct(table, found, reader, keep_rows)
    if unread := [c for c in table.columns if c not in schema.columns and doubts.may_hold_problem_text(c)]:
        sample = islice(open_source(source, wanted | set(unread)).rows, doubts.ROWS_SAMPLED)
        found.remarks += [
            f"the column `{column}` looks like part of the problem, but the model will not see it. "
            f"If it should, set `prompt_column` to {column}+{schema.prompt}."
            for column in doubts.unread_text(((row, str(reader.messages(row))) for _, row in sample), unread)
        ]
    _drop_unusable(found, usable_golds)
    if not found.entries:
        mend = "Check the rows, or name other columns with `prompt_column` and `answer_column`"
        raise UserError(
            f"no usable problem in {'; '.join([found.summary(), *found.drop_lines()])}. "
            f"{SEVERAL_GOLDS if found.unequal_golds else mend}."
        )
    return found


def _distinct(table: Table, found: ProblemSet, reader: RowReader, keep_rows: bool) -> None:
    schema = found.schema
    by_id: dict[str, Entry] = {}
    by_messages: dict[tuple[Message, ...], Entry] = {}  # spares an exact copy the patterns and the hash
    conflicting: dict[str, set[Decimal | str]] = {}
    for number, row in table.rows:
        found.rows += 1
        try:
            messages, gold = reader.messages(row), reader.gold(row)
            rate = schemas.read_pass_rate(schemas.cell(row, schema.pass_rate)) if schema.pass_rate else None
            entry = by_messages.get(messages) or _entry(messages, gold, rate, number)
        except RecordGoldError as error:
            raise UserError(f"{table.name}, {table.unit} {number}: {RECORD_GOLD}.") from error
        except ValueError as error:
            raise UserError(f"{table.name}, {table.unit} {number}: {error}. Mend or remove it.") from error
        unequal = SPELLINGS in gold and all(isinstance(gold_key(g), Decimal) for g in gold.split(SPELLINGS))
        if entry is None or (found.for_math and (unequal or not gold)):
            found.dropped["no_gold" if entry else "no_problem"].append(number)
            found.unequal_golds += [number] * unequal
            continue
        if entry.problem.id not in by_id:
            kept = replace(entry.problem, row=reader.source_row(row)) if keep_rows else entry.problem
            by_id[kept.id] = Entry(kept, entry.messages, number)
        first = by_messages[messages] = by_id[entry.problem.id]
        if first.number != number:
            found.duplicates += 1
            if gold != first.problem.gold and gold_key(gold) != gold_key(first.problem.gold):
                conflicting.setdefault(first.problem.id, set()).add(gold_key(gold))
        elif len(by_id) > MAX_PROBLEMS:
            raise UserError(f"{table.name} is over the limit of {MAX_PROBLEMS:,} problems. Use a part of it.")
    found.dropped["conflicting_golds"] = sorted(by_id[key].number for key in conflicting)
    found.conflicting_rows = sum(map(len, conflicting.values()))
    found.entries = [entry for key, entry in by_id.items() if key not in conflicting]


def _drop_unusable(found: ProblemSet, usable_golds: UsableGolds) -> None:
    golds = list(dict.fromkeys(entry.problem.gold for entry in found.entries))
    usable = dict(zip(golds, usable_golds(golds), strict=True))
    entries, found.entries = found.entries, []
    for entry in entries:
        first, several, _ = entry.problem.gold.partition(SPELLINGS)
        if usable[entry.problem.gold]:
            found.entries.append(
                replace(entry, problem=replace(entry.problem, gold=first)) if several else entry
            )
        else:
            found.dropped["no_gold" if several else "unusable_gold"].append(entry.number)
            found.unequal_golds += [entry.number] * bool(several)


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
