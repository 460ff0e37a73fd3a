"""From rows to distinct, gradable problems, with a count of all that was left out."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import islice

from cero.data import doubts, schemas
from cero.data.cells import gold_key, read_golds
from cero.data.distinct import columns_key, with_own_id
from cero.data.instructions import bare_problem
from cero.data.rows import RecordGoldError, RowReader
from cero.data.schemas import Message, Schema
from cero.data.sources import Source, open_source
from cero.data.table import Table, cell_text
from cero.errors import UserError
from cero.records import SPELLINGS, Problem, problem_id

UsableGolds = Callable[[Sequence[str]], list[bool]]
NearMisses = Callable[[Sequence[str]], Mapping[str, str]]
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
    messages: tuple[Message, ...]  # up to the user's last turn
    number: int
    prefill: str = ""  # the start of the reply, which the model continues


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
    record_golds: list[int] = field(default_factory=list)
    shared_prompts: int = 0  # problems that only their other columns tell apart

    def summary(self) -> str:
        columns = " + ".join(
            f"`{name}`" for name in (*self.schema.before, self.schema.prompt, *self.schema.choices)
        )
        gold = f"gold in `{self.schema.answer}`" if self.schema.answer else "no gold"
        shared = f"; {self.shared_prompts:,} problems share a prompt and differ in other columns"
        return (
            f"{counted(self.rows, 'row')} of {self.name} ({self.description}; "
            f"problem in {columns}, {gold}), "
            f"with {counted(self.duplicates, 'duplicate')}{shared * bool(self.shared_prompts)}"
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
        if self.record_golds:
            lines.append(f"{self.places(self.record_golds)}: {RECORD_GOLD} to keep such rows.")
        lost = sum(map(len, self.dropped.values()))
        # A problem with conflicting golds stood in two rows or more.
        if lost + self.conflicting_rows > doubts.NOTABLE_LOSS * (
            distinct := lost + self.conflicting_rows + len(self.entries)
        ):
            reason = max(self.dropped, key=lambda reason: len(self.dropped[reason]))
            explained = 2 * len(self.unequal_golds + self.record_golds) > lost
            cause = "" if explained else f" Most likely {doubts.LIKELY_CAUSES[reason]}."
            share = (lost + self.conflicting_rows) / distinct
            lines.append(
                f"{share:.0%} of the distinct rows were dropped, most with {DROP_REASONS[reason]}.{cause}"
            )
        return lines

    def warnings(self) -> list[str]:
        lines = self.remarks + self.losses()
        graded = self.entries if self.for_math else []
        for pattern, doubt in doubts.DOUBTFUL_GOLDS.items():
            hits = [entry for entry in graded if re.fullmatch(pattern, entry.problem.gold)]
            if pattern == doubts.DECIMAL_COMMA:
                ids = doubts.decimal_comma_ids([e.problem for e in hits], (e.problem for e in graded))
                hits = [entry for entry in hits if entry.problem.id in ids]
            if hits:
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
    source: Source,
    usable_golds: UsableGolds,
    *,
    for_math: bool = True,
    keep_rows: bool = False,
    near_misses: NearMisses | None = None,
    keep_copies: bool = False,
) -> ProblemSet:
    """`for_math` reads each gold as a final answer, and `keep_rows` keeps every column for an own reward. With
    that, `keep_copies` makes a problem of every row, for an environment that poses its own."""
    wanted = schemas.wanted_columns(source)
    table = open_source(source, wanted)
    schema = _filled_schema(table, source, for_math)
    if not (needed := set(table.columns) if keep_rows else schema.columns) <= wanted:
        table = open_source(source, wanted := wanted | needed)
    found = ProblemSet(table.name, table.description, table.unit, schema, for_math=for_math)
    reader = RowReader(schema, source.options, for_math)
    if schema.choices and for_math and not source.options.choice_gold:
        found.remarks += reader.find_choice_style(open_source(source, wanted))
    _distinct(table, found, reader, keep_rows, keep_copies)
    if 2 * len(found.record_golds) > found.rows:
        raise UserError(f"{table.name}, {found.places(found.record_golds)}: {RECORD_GOLD}.")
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
    if near_misses and (lenient := near_misses([entry.problem.gold for entry in found.entries])):
        gold, copy = next(iter(lenient.items()))
        places = found.places([entry.number for entry in found.entries if entry.problem.gold in lenient])
        found.remarks.append(
            f"the gold {gold!r:.80} also accepts the changed copy {copy!r:.80} ({places}), so a part of it "
            "counts for nothing. Write such golds in their simplest form, or remove them."
        )
    return found


def _filled_schema(table: Table, source: Source, needs_gold: bool) -> Schema:
    """A column that is always empty gives way to the next candidate, if there is one."""

    def is_empty(column: str) -> bool:
        cells = (
            schemas.cell(row, column)
            for _, row in open_source(source, {column, column.partition(".")[0]}).rows
        )
        return all(
            value == [] or ((text := cell_text(value)) is not None and not text.strip()) for value in cells
        )

    columns = table.columns
    for stated, candidates in (
        (source.options.prompt_column, schemas.PROMPT_COLUMNS),
        (source.options.answer_column, schemas.ANSWER_COLUMNS),
        (None, schemas.CHOICE_COLUMNS),
    ):
        present = [] if stated else schemas.present_in(columns, candidates)
        if len(present) > 1 and (filled := next((name for name in present if not is_empty(name)), None)):
            empty = present[: present.index(filled)]
            columns = [column for column in columns if not schemas.present_in([column], empty)]
    return schemas.find_schema(replace(table, columns=columns), source, needs_gold=needs_gold)


def _distinct(table: Table, found: ProblemSet, reader: RowReader, keep_rows: bool, keep_copies: bool) -> None:
    schema = found.schema
    by_id: dict[str, Entry] = {}
    by_messages: dict[tuple[Message, ...], Entry] = {}  # spares an exact copy the patterns and the hash
    conflicting: dict[str, set[Decimal | str]] = {}
    variants: dict[str, dict[str, Entry]] = {}  # of each prompt that is repeated, by their columns
    for number, row in table.rows:
        found.rows += 1
        try:
            messages, gold = reader.messages(row), reader.gold(row)
            rate = schemas.read_pass_rate(schemas.cell(row, schema.pass_rate)) if schema.pass_rate else None
            entry = by_messages.get(messages) or _entry(messages, gold, rate, number)
        except RecordGoldError:
            found.dropped["unusable_gold"].append(number)
            found.record_golds.append(number)
            continue
        except ValueError as error:
            raise UserError(f"{table.name}, {table.unit} {number}: {error}. Mend or remove it.") from error
        unequal = SPELLINGS in gold and all(isinstance(gold_key(g), Decimal) for g in gold.split(SPELLINGS))
        if entry is None or (found.for_math and (unequal or not gold)):
            found.dropped["no_gold" if entry else "no_problem"].append(number)
            found.unequal_golds += [number] * unequal
            continue
        if keep_rows:
            problem = replace(entry.problem, gold=gold, pass_rate=rate, row=reader.source_row(row))
            while keep_copies and problem.id in by_id:
                problem = replace(problem, id=problem_id(f"{problem.id} again"))
            entry = replace(entry, problem=problem, number=number)
        first = by_id.setdefault(entry.problem.id, entry)
        by_messages[messages] = entry if keep_rows else first
        if first.number != number:
            if keep_rows and first.problem.id not in variants:
                variants[first.problem.id] = {columns_key(first.problem): first}
            is_new = (
                keep_rows
                and variants[first.problem.id].setdefault(columns_key(entry.problem), entry) is entry
            )
            found.duplicates += not is_new
            differs = gold != first.problem.gold and gold_key(gold) != gold_key(first.problem.gold)
            if differs and (found.for_math or not keep_rows):
                conflicting.setdefault(first.problem.id, set()).add(gold_key(gold))
        if (found.rows - found.duplicates if keep_rows else len(by_id)) > MAX_PROBLEMS:
            raise UserError(f"{table.name} is over the limit of {MAX_PROBLEMS:,} problems. Use a part of it.")
    found.dropped["conflicting_golds"] = sorted(by_id[key].number for key in conflicting)
    found.conflicting_rows = sum(map(len, conflicting.values()))
    for key, first in by_id.items():
        sharing = list(variants.get(key, {}).values())
        if key in conflicting:
            found.duplicates += max(0, len(sharing) - 1)
        elif len(sharing) > 1:
            found.entries += [replace(entry, problem=with_own_id(entry.problem)) for entry in sharing]
            found.shared_prompts += len(sharing)
        else:
            found.entries.append(first)
    found.entries.sort(key=lambda entry: entry.number)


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
    messages, prefill = schemas.split_prefill(messages)
    if gold and read_golds(prefill) == [gold]:
        raise ValueError(schemas.GIVEN_AWAY)
    text = bare_problem(messages[-1].content) if messages else ""
    if not text:
        return None
    if re.search("[\ud800-\udfff]", "".join([gold, prefill, *(message.content for message in messages)])):
        raise ValueError("it holds half of a Unicode surrogate pair, which no tokenizer accepts")
    tidy = tuple(Message(role, content.strip()) for role, content in messages)
    return Entry(Problem(prompt_id(tidy, text, prefill), text, gold, pass_rate), tidy, number, prefill)


def prompt_id(messages: Sequence[Message], text: str, prefill: str) -> str:
    """Earlier turns can change what the last one asks, so they are part of the id."""
    turns = [message.content for message in messages[:-1] if message.role != "system"]
    return problem_id("\n".join([*turns, text, prefill]))
