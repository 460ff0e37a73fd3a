"""From rows to distinct, gradable problems, with a count of all that was left out."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any

from cero.chat.message import Message, as_dicts, question_of, with_question
from cero.data import backslashes, lint, losses, schemas
from cero.data.cells import gold_key, read_golds
from cero.data.decimals import unclear_marks
from cero.data.distinct import columns_key, context_key, with_own_id
from cero.data.instructions import bare_problem
from cero.data.pictures import column_faults, with_images_stored
from cero.data.rows import RecordGoldError, RowReader
from cero.data.schemas import Schema
from cero.data.sources import Source, image_folders, open_source
from cero.data.table import Table, cell_text
from cero.errors import UserError
from cero.records import SPELLINGS, Problem, problem_id

UsableGolds = Callable[[Sequence[str]], list[bool]]
NearMisses = Callable[[Sequence[str]], Mapping[str, str]]
Key = tuple[str, str]  # a problem's id, and its context
MAX_PROBLEMS = 2_000_000
DROP_REASONS = {
    "no_problem": "no problem text",
    "no_gold": "no single gold",
    "conflicting_golds": "conflicting golds",
    "unusable_gold": "a gold that the grader cannot read",
    "suspect_gold": "a gold that is probably damaged",
}
SEVERAL_GOLDS = "Set `several_golds` to parts if all must be given, or to alternatives if any one is right"
RECORD_GOLD = "the gold is a record or a nested list, which needs your own reward. Set reward.function"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True, slots=True)
class Entry:
    """A problem, the conversation in which its source poses it, and where it first stands."""

    problem: Problem
    messages: tuple[Message, ...]  # up to the user's last turn, and any calls and results after it
    number: int
    prefill: str = ""  # the start of the reply, which the model continues
    tools: tuple[dict[str, Any], ...] = ()  # the row's own
    variables: dict[str, Any] = field(default_factory=dict)  # the row's own, for the chat template
    # Tells it from the same question under another system message, other calls or other tools.
    context: str = ""

    @property
    def with_prefill(self) -> tuple[Message, ...]:
        return (*self.messages, Message("assistant", self.prefill)) if self.prefill else self.messages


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
    faults: list[str] = field(default_factory=list)  # why a run must not use it as it was read
    for_math: bool = True
    conflicting_rows: int = 0  # distinct rows beyond each conflicting problem's first
    unequal_golds: list[int] = field(default_factory=list)
    record_golds: list[int] = field(default_factory=list)
    gold_field: str = ""  # the only field of those records, if they have just one
    shared_prompts: int = 0  # problems that only their other columns tell apart
    suspicions: list[str] = field(default_factory=list)  # of the golds that were dropped as suspect

    def summary(self) -> str:
        columns = " + ".join(
            f"`{name}`" for name in (*self.schema.before, self.schema.prompt, *self.schema.choices)
        )
        problem = f"problem in {columns}" if self.schema.prompt else "no prompt"
        gold = f"gold in `{self.schema.answer}`" if self.schema.answer else "no gold"
        shared = f"; {self.shared_prompts:,} problems share a prompt and differ in other columns"
        return (
            f"{counted(self.rows, 'row')} of {self.name} ({self.description}; "
            f"{problem}, {gold}), "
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

    def record_gold_line(self) -> str:
        inner = (
            f" If its one field is the answer, set `answer_column` to {self.gold_field} instead, and `several_golds` "
            "to alternatives if any one of a list is right."
        )
        return f"{self.places(self.record_golds)}: {RECORD_GOLD}.{inner * bool(self.gold_field)}"

    def losses(self) -> list[str]:
        """What can be done about the dropped rows."""
        lines = []
        if self.unequal_golds:
            lines.append(
                f"the golds of {self.places(self.unequal_golds)} are several, and unequal. {SEVERAL_GOLDS}."
            )
        if self.record_golds:
            lines.append(self.record_gold_line())
        return lines + self.suspicions

    def warnings(self) -> list[str]:
        return self.remarks + self.losses()


def load_problems(
    source: Source,
    usable_golds: UsableGolds,
    *,
    for_math: bool = True,
    keep_rows: bool = False,
    near_misses: NearMisses | None = None,
    keep_copies: bool = False,
    keep_system: bool = True,
    gold_optional: bool = False,
) -> ProblemSet:
    """`for_math` reads each gold as a final answer, and `keep_rows` keeps every column for an own reward. With
    that, `keep_copies` makes a problem of every row, for an environment that poses its own. Without
    `keep_system`, the rows' system messages are going to be replaced. With `gold_optional`, a source may have no
    column of golds."""
    wanted = schemas.wanted_columns(source)
    table = open_source(source, wanted)
    schema = _filled_schema(table, source, for_math and not gold_optional)
    if for_math and not schema.answer:
        for_math, usable_golds, near_misses = False, lambda golds: [True] * len(golds), None
    if not (needed := {c for c in table.columns if keep_rows or c in schema.columns}) <= wanted:
        table = open_source(source, wanted := wanted | needed)
    with_marks = partial(with_images_stored, columns=schema.images, folders=image_folders(source))
    found = ProblemSet(table.name, table.description, table.unit, schema, for_math=for_math)
    found.faults += column_faults(table, source, schemas.ignored_columns(source.options))
    reader = RowReader(schema, source.options, for_math)
    if schema.choices and for_math and not source.options.choice_gold:
        found.faults += reader.find_choice_style(open_source(source, wanted))
    damaged: list[int] = []
    table = backslashes.with_backslashes_checked(
        with_marks(table), schema.columns, source.options.lost_backslashes, damaged
    )
    _distinct(table, found, reader, keep_rows, keep_copies, keep_system)
    found.faults += reader.turns.faults()
    if damaged:
        found.faults.append(
            f"in {counted(len(damaged), 'row')} ({found.places(damaged)}), {backslashes.COMPLAINT}."
        )
    if 2 * len(found.record_golds) > found.rows:
        raise UserError(f"{table.name}, {found.record_gold_line()}")
    # What an own reward or an environment reads may be the very thing that the model must not see.
    known = table.columns if keep_rows else {*schema.columns, *schemas.ignored_columns(source.options)}
    if unread := [c for c in table.columns if c not in known and lint.may_hold_problem_text(c)]:
        sample = islice(with_marks(open_source(source, wanted | set(unread))).rows, lint.ROWS_SAMPLED)
        unread = lint.unread_text(((row, str(reader.messages(row))) for _, row in sample), unread)
    if unread:
        found.faults.append(
            f"the column `{unread[0]}` looks like part of the problem, but the model will not see it. "
            f"If it should, set `prompt_column` to {'+'.join([*unread, *schema.before, schema.prompt])}, "
            f"and otherwise set `ignore_columns` to {'+'.join([*schemas.ignored_columns(source.options), *unread])}."
        )
    if for_math and not source.options.decimal_mark:
        found.faults += _unclear_marks(found)
    if for_math and source.drops_suspect_rows:
        _drop_suspect(found)
    _drop_unusable(found, usable_golds)
    if not found.entries:
        fix = "Check the rows, or name other columns with `prompt_column` and `answer_column`"
        raise UserError(
            f"no usable problem in {'; '.join([found.summary(), *found.drop_lines()])}. "
            + " ".join([*found.faults, *found.losses()] or [f"{fix}."])
        )
    found.faults += _large_loss(found, source)
    if near_misses and (lenient := near_misses([entry.problem.gold for entry in found.entries])):
        gold, copy = next(iter(lenient.items()))
        places = found.places([entry.number for entry in found.entries if entry.problem.gold in lenient])
        found.remarks.append(
            f"the gold {gold!r:.80} also accepts the changed copy {copy!r:.80} ({places}), so a part of it "
            "counts for nothing. Write such golds in their simplest form, or remove them."
        )
    return found


def _unclear_marks(found: ProblemSet) -> list[str]:
    problems = [entry.problem for entry in found.entries]
    hits = unclear_marks(problems, semicolons="semicolons" in found.description)
    if not hits:
        return []
    places = found.places(sorted(found.entries[hit].number for hit in hits))
    return [
        f"golds such as {problems[hits[0]].gold[:30]!r} ({places}) may have a decimal comma. Set `decimal_mark` to "
        "comma if 2,5 is 2.5 and 1.200 is 1200, or to point if they are a list and 1.2."
    ]


def _drop_suspect(found: ProblemSet) -> None:
    by_suspicion: dict[str, list[Entry]] = defaultdict(list)
    for entry in found.entries:
        by_suspicion[lint.suspicion(entry.problem.gold)].append(entry)
    found.entries = by_suspicion.pop("", [])
    for suspicion, entries in by_suspicion.items():
        numbers = [entry.number for entry in entries]
        found.dropped["suspect_gold"] += numbers
        found.suspicions.append(
            f"the gold {entries[0].problem.gold[:30]!r} ({found.places(numbers)}) {suspicion}. "
            f"{lint.KEEP_SUSPECT_ROWS}."
        )


def _large_loss(found: ProblemSet, source: Source) -> list[str]:
    # A problem with conflicting golds stood in two rows or more.
    lost = sum(map(len, found.dropped.values())) + found.conflicting_rows
    total = lost + len(found.entries)
    if not losses.is_too_large(lost, total, source.options.max_dropped, held_out=source.held_out):
        return []
    reason = max(found.dropped, key=lambda reason: len(found.dropped[reason]))
    causes = found.losses()
    if reason in lint.LIKELY_CAUSES and 2 * len(found.unequal_golds + found.record_golds) <= lost:
        causes.append(f"Most likely {lint.LIKELY_CAUSES[reason]}.")
    loss = f"{lost:,} of its {total:,} distinct rows cannot be used: {'; '.join(found.drop_lines())}."
    return [" ".join([loss, *causes, losses.how_to_accept(lost, total)])]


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


def _distinct(
    table: Table, found: ProblemSet, reader: RowReader, keep_rows: bool, keep_copies: bool, keep_system: bool
) -> None:
    schema = found.schema
    firsts: dict[Key, Entry] = {}
    by_messages: dict[tuple[Message, ...], Entry] = {}  # spares an exact copy the patterns and the hash
    conflicting: dict[Key, set[Decimal | str]] = {}
    variants: dict[Key, dict[str, Entry]] = {}  # of each prompt that is repeated, by their columns
    for number, row in table.rows:
        found.rows += 1
        try:
            messages, gold = reader.messages(row), reader.gold(row)
            rate = schemas.read_pass_rate(schemas.cell(row, schema.pass_rate)) if schema.pass_rate else None
            tools, variables = reader.tools(row), reader.variables(row)
            is_plain = not (tools or variables or any(message.calls for message in messages))
            entry = by_messages.get(messages) if is_plain else None
            entry = entry or _entry(messages, tools, variables, gold, rate, number, keep_system)
        except RecordGoldError as error:
            found.dropped["unusable_gold"].append(number)
            found.record_golds.append(number)
            found.gold_field = str(error)
            continue
        except ValueError as error:
            fix = "" if ". " in str(error) else " Fix or remove it."
            raise UserError(f"{table.name}, {table.unit} {number}: {error}.{fix}") from error
        unequal = SPELLINGS in gold and all(isinstance(gold_key(g), Decimal) for g in gold.split(SPELLINGS))
        if entry is None or (found.for_math and (unequal or not gold)):
            found.dropped["no_gold" if entry else "no_problem"].append(number)
            found.unequal_golds += [number] * unequal
            continue
        context = "" if keep_copies else entry.context
        if keep_rows:
            problem = replace(entry.problem, gold=gold, pass_rate=rate, row=reader.source_row(row))
            while keep_copies and (problem.id, context) in firsts:
                problem = replace(problem, id=problem_id(f"{problem.id} again"))
            entry = replace(entry, problem=problem, number=number)
        first = firsts.setdefault(key := (entry.problem.id, context), entry)
        if is_plain:
            by_messages[messages] = entry if keep_rows else first
        if first.number != number:
            if keep_rows and key not in variants:
                variants[key] = {columns_key(first.problem): first}
            is_new = keep_rows and variants[key].setdefault(columns_key(entry.problem), entry) is entry
            found.duplicates += not is_new
            differs = gold != first.problem.gold and gold_key(gold) != gold_key(first.problem.gold)
            if differs and (found.for_math or not keep_rows):
                conflicting.setdefault(key, set()).add(gold_key(gold))
        if (found.rows - found.duplicates if keep_rows else len(firsts)) > MAX_PROBLEMS:
            raise UserError(f"{table.name} is over the limit of {MAX_PROBLEMS:,} problems. Use a part of it.")
    found.dropped["conflicting_golds"] = sorted(firsts[key].number for key in conflicting)
    found.conflicting_rows = sum(map(len, conflicting.values()))
    contexts = Counter(question for question, _ in firsts)
    for key, first in firsts.items():
        sharing = list(variants.get(key, {}).values()) or [first]
        if key in conflicting:
            found.duplicates += len(sharing) - 1
        elif len(sharing) > 1 or contexts[key[0]] > 1:
            found.entries += [replace(e, problem=with_own_id(e.problem, e.context)) for e in sharing]
            found.shared_prompts += len(sharing) * (len(sharing) > 1)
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


def _entry(
    messages: tuple[Message, ...],
    tools: tuple[dict[str, Any], ...],
    variables: dict[str, Any],
    gold: str,
    pass_rate: float | None,
    number: int,
    keep_system: bool,
) -> Entry | None:
    messages, prefill = schemas.split_prefill(messages)
    if gold and read_golds(prefill) == [gold]:
        raise ValueError(schemas.GIVEN_AWAY)
    text = bare_problem(question_of(messages)) if messages else ""
    if not text:
        return None
    whole = json.dumps([gold, prefill, tools, variables, as_dicts(messages)], ensure_ascii=False, default=str)
    if re.search("[\ud800-\udfff]", whole):
        raise ValueError("it holds half of a Unicode surrogate pair, which no tokenizer accepts")
    tidy = tuple(replace(message, content=message.content.strip()) for message in messages)
    problem = Problem(prompt_id(tidy, text, prefill), text, gold, pass_rate)
    context = context_key(tidy, tools, variables, keep_system)
    return Entry(problem, tidy, number, prefill, tools, variables, context)


def prompt_id(messages: Sequence[Message], text: str, prefill: str) -> str:
    """Other turns can change what the question asks, so they are part of the id."""
    turns = [m.content for m in with_question(messages, text) if m.role != "system"]
    return problem_id("\n".join([*turns, prefill]))
