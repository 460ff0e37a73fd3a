"""Telling a reworded or retypeset copy of a question from another question of the same template."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from os.path import commonprefix

from cero.data.cells import gold_key
from cero.records import Problem, problem_id

Run = tuple[str, ...]
RUN_LENGTH = 3
STOCK_PHRASE_USES = 20  # a run of words in more problems than this says nothing about any of them
# A copy has at least (this many, this share) of the held-out problem's other runs. One whose closing
# question was rewritten has another gold, and needs more evidence.
WITH_SAME_GOLD = (5, 0.4)
WITH_OTHER_GOLD = (15, 0.6)
MOST_COPIES = 5  # more problems than this that resemble one are a template's
ALMOST_AS_CLOSE = 0.75

# Commands, diagrams, signs and punctuation are what differs between copies; words and numbers are not.
TYPESETTING = re.compile(r"\[asy\].{0,5000}?\[/asy\]|\\(?:begin|end)\{\w+\*?\}|\\[a-z]+", re.DOTALL)
WORD = re.compile(r"[a-z]+|\d+|[^\W_]")
# Copies put a question in other words of these, as in "find the value of" and "what is".
FILLER = re.compile(r"find|what|how|many|which|calculate|compute|determine|value|number|the|of|is|are|please")
# To make each gold a whole number, DAPO adds such words as "The answer is k/m. Give k + m."
FORM_REQUEST = re.compile(r"(?:answer|答案).*", re.DOTALL | re.IGNORECASE)
ASKS_FOR_A_SUM = re.compile(r"(?<![a-z])[a-z] ?\+ ?[a-z]\W*(?:的值)?\W*\Z")


def find_similar(train: Sequence[Problem], sets: Sequence[Sequence[Problem]]) -> list[list[tuple[int, int]]]:
    """For each held-out set, the pairs of a training index and its own that are one question in two texts."""
    wanted = {run for held_out in sets for problem in held_out for run in _runs(problem)}
    trained = _Index(train, wanted)
    return [
        sorted({*_pairs(trained, _Index(held_out, wanted)), *_wrapped_copies(train, held_out)})
        for held_out in sets
    ]


def _wrapped_copies(train: Sequence[Problem], held_out: Sequence[Problem]) -> list[tuple[int, int]]:
    """Those with one gold, and one text apart from the instruction that a whole source has around its questions."""
    places = defaultdict(list)
    for index, texts in enumerate(_unwrapped(held_out)):
        for text in texts:
            places[text].append(index)
    pairs = []
    for place, texts in enumerate(_unwrapped(train)):
        for index in {index for text in texts for index in places.get(text, ())}:
            original = held_out[index]
            if same_gold(train[place], original) and problem_id(train[place].text) != problem_id(
                original.text
            ):
                pairs.append((place, index))
    return pairs


def _unwrapped(problems: Sequence[Problem]) -> list[set[str]]:
    """Each text, with and without the whole sentences that all of them begin or end with."""
    texts = [problem.text for problem in problems]
    if len(set(texts)) < 2:
        return [{text} for text in texts]
    start = commonprefix(texts)  # noqa: RUF071 - these are no paths
    end = commonprefix([text[::-1] for text in texts])[::-1]  # noqa: RUF071
    opening = re.match(r"(?s)(.*[.:!?\n]\s+)?", start)
    closing = re.search(r"(?s)((?<=[.!?])\s.*|\n.*)?\Z", end)
    assert opening and closing
    return [{text, text[len(opening[0]) : len(text) - len(closing[0])].strip()} - {""} for text in texts]


def same_gold(one: Problem, other: Problem) -> bool:
    return bool(one.gold) and gold_key(one.gold) == gold_key(other.gold)


def other_gold(one: Problem, other: Problem) -> bool:
    return bool(one.gold and other.gold) and not same_gold(one, other)


class _Index:
    """Which questions hold each of the `wanted` runs. Repeats of a question count once."""

    def __init__(self, problems: Sequence[Problem], wanted: set[Run]) -> None:
        self.problems = problems
        self.places: dict[str, list[int]] = defaultdict(list)
        self.holders: dict[Run, list[str]] = defaultdict(list)
        for place, problem in enumerate(problems):
            self.places[problem_id(problem.text)].append(place)
        for question, places in self.places.items():
            for run in _runs(problems[places[0]]) & wanted:
                self.holders[run].append(question)

    def first(self, question: str) -> Problem:
        return self.problems[self.places[question][0]]

    def resembling(self, original: Problem, runs: Sequence[Run]) -> dict[str, int]:
        """The other questions that hold enough of the runs, and how many."""
        shared = Counter(question for run in runs for question in self.holders[run])
        del shared[problem_id(original.text)]
        return {question: n for question, n in shared.items() if _is_enough(n, len(runs), WITH_SAME_GOLD)}


def _pairs(train: _Index, held_out: _Index) -> list[tuple[int, int]]:
    pairs = []
    for index, original in enumerate(held_out.problems):
        runs = _runs(original)
        telling = [r for r in runs if len(train.holders[r]) + len(held_out.holders[r]) <= STOCK_PHRASE_USES]
        resembling = train.resembling(original, telling)
        closest_held_out = max(held_out.resembling(original, telling).values(), default=0)
        for question, shared in resembling.items():
            candidate, almost = train.first(question), ALMOST_AS_CLOSE * shared
            rivals = [
                train.first(other) for other, n in resembling.items() if other != question and n >= almost
            ]
            # The problems of one template resemble each other about equally, and have golds of their own.
            is_from_a_template = (
                closest_held_out >= almost
                or len(rivals) >= MOST_COPIES
                or not all(same_gold(rival, candidate) for rival in rivals)
            )
            if is_from_a_template:
                is_copy = _differs_only_in_typesetting
            elif same_gold(candidate, original):
                is_copy = _is_reworded
            elif _is_enough(shared, len(telling), WITH_OTHER_GOLD):
                is_copy = _asks_otherwise
            else:
                is_copy = _differs_only_in_typesetting
            if is_copy(candidate, original):
                pairs += [(place, index) for place in train.places[question]]
    return pairs


def _is_enough(shared_runs: int, original_runs: int, threshold: tuple[int, float]) -> bool:
    fewest, share = threshold
    return shared_runs >= max(fewest, share * original_runs)


def _differs_only_in_typesetting(one: Problem, other: Problem) -> bool:
    ours, theirs = (re.sub(r"[\s${}]|\\[()\[\]]", "", side.text) for side in (one, other))
    return ours == theirs and not other_gold(one, other)


def _is_reworded(one: Problem, other: Problem) -> bool:
    """For two with one gold. The same punctuation around other words is a template that was filled in anew."""
    if _frame(one) == _frame(other):
        return _only_adds_words(_content(one.text), _content(other.text))
    return _has_the_numbers(one, other)


def _asks_otherwise(one: Problem, other: Problem) -> bool:
    """For two that do not have one gold: whether they state one problem, and differ in what they ask of it."""
    if _differs_only_in_typesetting(one, other):
        return True
    if _request(one) != _request(other) and any(ASKS_FOR_A_SUM.search(each.text) for each in (one, other)):
        return _has_the_numbers(one, other) and _opens_alike(one, other)
    ours, theirs = _content(one.text), _content(other.text)
    return ours != theirs and _only_adds_words(ours, theirs)


def _opens_alike(one: Problem, other: Problem) -> bool:
    """Whether the same words come before a request for the answer's form, in the one that has it first."""
    statements = [_content(FORM_REQUEST.sub("", side.text))[:-RUN_LENGTH] for side in (one, other)]
    shorter, longer = sorted(statements, key=len)
    is_most_of_it = 3 * len(shorter) > min(len(_content(one.text)), len(_content(other.text)))
    return is_most_of_it and _is_subsequence(shorter, longer)


def _request(problem: Problem) -> list[str]:
    return [word for found in FORM_REQUEST.findall(problem.text) for word in _words(found)]


def _frame(problem: Problem) -> str:
    return re.sub(r"[\w\s]+", "_", problem.text)


def _has_the_numbers(one: Problem, other: Problem) -> bool:
    ours, theirs = ({word for word in _words(side.text) if word.isdigit()} for side in (one, other))
    return ours <= theirs or theirs <= ours


def _only_adds_words(ours: list[str], theirs: list[str]) -> bool:
    if [word for word in ours if word.isdigit()] != [word for word in theirs if word.isdigit()]:
        return False
    return _is_subsequence(ours, theirs) or _is_subsequence(theirs, ours)


def _is_subsequence(part: list[str], whole: list[str]) -> bool:
    remaining = iter(whole)
    return all(word in remaining for word in part)


def _content(text: str) -> list[str]:
    return [word for word in _words(text) if not FILLER.fullmatch(word)]


def _words(text: str) -> list[str]:
    return WORD.findall(TYPESETTING.sub(" ", text.casefold()))


def _runs(problem: Problem) -> set[Run]:
    words = _words(problem.text)
    return set(zip(*(words[start:] for start in range(RUN_LENGTH)), strict=False))
