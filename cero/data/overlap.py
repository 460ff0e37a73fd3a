"""Finding the training rows that are also evaluation problems, and counting them."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cero.chat.message import Message
from cero.data.cells import gold_key
from cero.data.distinct import columns_key
from cero.data.instructions import bare_problem
from cero.data.lint import ABOUT_THE_ROW
from cero.data.problems import counted
from cero.data.schemas import PROMPT_COLUMNS
from cero.data.similar import find_similar, other_gold, same_gold
from cero.data.table import fold
from cero.grading.marks import marked_gold
from cero.images.names import MARK, without_marks
from cero.records import Problem, Prompt, problem_id

ROW_NUMBER = re.compile(r"index|idx|split|^_|^$")


@dataclass(frozen=True, slots=True)
class Question:
    """A problem, with all else that could make it another than one with the same text."""

    problem: Problem
    row: str = ""  # the name of its training row
    system: str = ""
    history: str = ""
    by_environment: bool = False  # an environment or an agent poses the real problem

    @property
    def key(self) -> str:
        problem = self.problem
        return problem_id(json.dumps([problem.text, problem.gold, *self.surroundings]))

    @property
    def images(self) -> tuple[str, ...]:
        return tuple(MARK.findall(f"{self.system}{self.history}{self.problem.text}"))

    @property
    def surroundings(self) -> tuple[str, str, str]:
        return self.system, self.history, columns_key(self.problem)


@dataclass(frozen=True, slots=True)
class Copy:
    row: str  # the name of a training row
    held_out: str  # the key of the evaluation problem that it copies
    dropped: bool


HeldOut = Mapping[str, Sequence[Question]]  # by evaluation set


def question_in(problem: Problem, messages: Sequence[Message], row: str = "") -> Question:
    """`messages` end with the one that poses the problem, and any calls, results or prefill after it."""
    asked = max((n for n, message in enumerate(messages) if message.role == "user"), default=0)
    system = [bare_problem(message.content) for message in messages if message.role == "system"]
    earlier = [message.content for message in messages[:asked] if message.role != "system"]
    results = [message.content for message in messages[asked:] if message.role == "tool"]
    if problem.row:  # an own reward's gold is as it was written
        problem = replace(problem, gold=marked_gold(problem.gold))
    return Question(problem, row, "\n".join(system), "\n".join(earlier + results))


def questions_of(prompts: Iterable[Prompt], by_environment: bool, prefix: str = "") -> list[Question]:
    """Each row's name is its problem's id after the `prefix`."""
    found = [question_in(prompt.problem, prompt.messages, prefix + prompt.problem.id) for prompt in prompts]
    return [replace(question, by_environment=True) for question in found] if by_environment else found


def find_overlap(train: Sequence[Problem], held_out: Sequence[Problem]) -> list[tuple[int, int]]:
    """Pairs of a training index and a held-out index that are the same problem."""
    return _pairs([Question(problem) for problem in train], [[Question(problem) for problem in held_out]])[0]


def find_copies(train: Sequence[Question], held_out: HeldOut, *, dropped: bool) -> list[Copy]:
    sets = list(held_out.values())
    if not (train and sets):
        return []
    return [
        Copy(train[place].row, questions[index].key, dropped)
        for questions, pairs in zip(sets, _pairs(train, sets), strict=True)
        for place, index in pairs
    ]


def choose_rows_to_drop(
    train: Sequence[Question], held_out: HeldOut, drop: bool, dropped_before: Collection[str] | None
) -> tuple[set[str], list[Copy]]:
    """The rows' names, and every copy. A begun run drops what it dropped before, whatever its sets are now."""
    if dropped_before is not None:
        names = {question.row for question in train if question.row in dropped_before}
        return names, find_copies([each for each in train if each.row not in names], held_out, dropped=False)
    copies = find_copies(train, held_out, dropped=drop)
    return {copy.row for copy in copies if copy.dropped}, copies


def count_overlap(copies: Iterable[Copy], held_out: HeldOut) -> dict[str, dict[str, int]]:
    """For each set that has a match."""
    by_problem = defaultdict(list)
    for copy in copies:
        by_problem[copy.held_out].append(copy)
    counts = {}
    for name, questions in held_out.items() if by_problem else ():
        matched = [by_problem[question.key] for question in questions if question.key in by_problem]
        own = [copy for of_one in matched for copy in of_one]
        dropped = {copy.row for copy in own if copy.dropped}
        kept = {copy.row for copy in own} - dropped
        if matched:
            counts[name] = {
                "problems": len(questions),
                "matched": len(matched),
                "dropped": len(dropped),
                "kept": len(kept),
            }
    return counts


def describe_overlap(
    copies: Sequence[Copy], held_out: HeldOut, label: str, noun: str
) -> tuple[list[str], list[str]]:
    """Notes of what was dropped, and warnings of what was kept."""
    notes, warnings = [], []
    for name, count in count_overlap(copies, held_out).items():
        share = f"{count['matched']:,} of the {count['problems']:,} problems of {name}"
        if count["dropped"]:
            notes.append(f"{label}: dropped {counted(count['dropped'], noun)} matching {share}")
        if count["kept"]:
            warnings.append(
                f"{label} has {counted(count['kept'], noun)} matching {share}, so that score is inflated. "
                "A new run with data.drop_eval_overlap=true drops them."
            )
    return notes, warnings


class _Side:
    """The training rows, or one evaluation set."""

    def __init__(self, questions: Sequence[Question]) -> None:
        self.questions = questions
        self.places: dict[str, list[int]] = defaultdict(list)
        for place, question in enumerate(questions):
            text = question.problem.text  # where in it an image stands makes no other problem
            self.places["".join(MARK.findall(text)) + problem_id(without_marks(text))].append(place)
        self.ambiguous: set[int] = set()  # rows whose text alone does not say which problem they are
        self.placeholders: set[int] = set()  # rows that only ask an environment for some problem
        for places in self.places.values():
            sharing = [questions[place] for place in places]
            if len(sharing) > 1 and _are_several_problems(sharing):
                self.ambiguous.update(places)
            if len(sharing) > 1 or len(questions) == 1:
                self.placeholders.update(_placeholders(questions, places))

    def worded(self, shared_images: Collection[tuple[str, ...]]) -> list[Problem]:
        """Without the text of a row that has no prompt, or has images that the other side lacks."""
        problems = []
        for each in self.questions:
            is_comparable = not _lacks_a_prompt(each.problem) and (
                not each.images or each.images in shared_images
            )
            problems.append(
                replace(each.problem, text=without_marks(each.problem.text) if is_comparable else "")
            )
        return problems


def _lacks_a_prompt(problem: Problem) -> bool:
    return problem.row is not None and not problem.row.prompt


def _pairs(train: Sequence[Question], sets: Sequence[Sequence[Question]]) -> list[list[tuple[int, int]]]:
    trained, sides = _Side(train), [_Side(questions) for questions in sets]
    shared = {each.images for each in train} & {each.images for questions in sets for each in questions}
    similar = find_similar(trained.worded(shared), [side.worded(shared) for side in sides])
    return [sorted(_same_pairs(trained, side, pairs)) for side, pairs in zip(sides, similar, strict=True)]


def _same_pairs(train: _Side, held_out: _Side, similar: list[tuple[int, int]]) -> list[tuple[int, int]]:
    pairs = [
        (place, index)
        for place, index in similar
        if place not in train.ambiguous and index not in held_out.ambiguous
        if _have_one_context(train.questions[place], held_out.questions[index])
    ]
    for text, indices in held_out.places.items():
        places = train.places.get(text, [])
        if places and (places[0] in train.ambiguous or indices[0] in held_out.ambiguous):
            by_key = defaultdict(list)
            for place in places:
                by_key[train.questions[place].surroundings].append(place)
            pairs += [(place, i) for i in indices for place in by_key[held_out.questions[i].surroundings]]
        else:
            candidates = ((place, index) for place in places for index in indices)
            pairs += [(p, i) for p, i in candidates if _are_one(train.questions[p], held_out.questions[i])]
    pairs = [(p, i) for p, i in pairs if train.questions[p].images == held_out.questions[i].images]
    return [(p, i) for p, i in pairs if p not in train.placeholders and i not in held_out.placeholders]


def _are_one(one: Question, other: Question) -> bool:
    """For two with one text, which no other problem shares."""
    if same_gold(one.problem, other.problem):
        return True
    ours, theirs = _telling_columns(one.problem), _telling_columns(other.problem)
    return _have_one_context(one, other) and all(ours[name] == theirs[name] for name in ours.keys() & theirs)


def _have_one_context(one: Question, other: Question) -> bool:
    if same_gold(one.problem, other.problem):
        return True
    if other_gold(one.problem, other.problem) and one.system != other.system:
        return False
    return one.history == other.history


def _are_several_problems(sharing: Sequence[Question]) -> bool:
    """For rows with one text."""
    first = sharing[0]
    if any(_telling_columns(each.problem) != _telling_columns(first.problem) for each in sharing):
        return True
    has_one_gold = bool(first.problem.gold) and len({gold_key(each.problem.gold) for each in sharing}) == 1
    return not has_one_gold and len({each.surroundings for each in sharing}) > 1


def _placeholders(questions: Sequence[Question], places: Sequence[int]) -> list[int]:
    """Of rows with one text. An environment whose rows are all alike draws its problems itself."""
    alike = defaultdict(list)
    for place in places:
        if questions[place].by_environment and not questions[place].problem.gold:
            alike[questions[place].key].append(place)
    return [place for some in alike.values() if len(some) > 1 or len(questions) == 1 for place in some]


def _telling_columns(problem: Problem) -> dict[str, Any]:
    """Those that may be a part of the problem, beside its prompt."""
    if not problem.row:
        return {}
    columns = {fold(name): cell for name, cell in problem.row.columns.items() if cell != problem.row.prompt}
    return {
        name: cell
        for name, cell in columns.items()
        if not (name in PROMPT_COLUMNS or ABOUT_THE_ROW.search(name) or ROW_NUMBER.search(name))
    }
