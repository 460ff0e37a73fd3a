"""Finding training problems that are also evaluation problems, however each copy was typeset."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from cero.data.problems import gold_key
from cero.records import Problem

Run = tuple[str, ...]
RUN_LENGTH = 3
STOCK_PHRASE_USES = 20  # a run of words in more training problems than this says nothing about any of them
# A copy has at least (this many, this share) of the held-out problem's other runs. One whose closing
# question was rewritten has another gold, and needs more evidence.
WITH_SAME_GOLD = (5, 0.4)
WITH_OTHER_GOLD = (15, 0.6)
# Commands, diagrams, signs and punctuation are what differs between copies; words and numbers are not.
TYPESETTING = re.compile(r"\[asy\].{0,5000}?\[/asy\]|\\(?:begin|end)\{\w+\*?\}|\\[a-z]+", re.DOTALL)
WORD = re.compile(r"[a-z]+|\d+|[^\W_]")


def _words(problem: Problem) -> list[str]:
    return WORD.findall(TYPESETTING.sub(" ", problem.text.casefold()))


def _runs(problem: Problem) -> set[Run]:
    words = _words(problem)
    return set(zip(*(words[start:] for start in range(RUN_LENGTH)), strict=False))


def _is_copy(candidate: Problem, original: Problem, shared_runs: int, original_runs: int) -> bool:
    same_gold = gold_key(candidate.gold) == gold_key(original.gold)
    fewest, share = WITH_SAME_GOLD if same_gold else WITH_OTHER_GOLD
    if shared_runs < max(fewest, share * original_runs):
        return False
    # The same words around other numbers are another problem from one template.
    ours, theirs = ({word for word in _words(side) if word.isdigit()} for side in (candidate, original))
    return ours <= theirs or theirs <= ours


def find_overlap(train: Sequence[Problem], held_out: Sequence[Problem]) -> list[tuple[int, int]]:
    """Pairs of a training index and a held-out index that are the same problem."""
    held_out_runs = [_runs(problem) for problem in held_out]
    holders: dict[Run, list[int]] = {run: [] for runs in held_out_runs for run in runs}
    by_id = defaultdict(set)
    for position, problem in enumerate(train):
        by_id[problem.id].add(position)
        for run in _runs(problem):
            if run in holders:
                holders[run].append(position)
    pairs = []
    for index, (problem, runs) in enumerate(zip(held_out, held_out_runs, strict=True)):
        telling = [run for run in runs if len(holders[run]) <= STOCK_PHRASE_USES]
        shared = Counter(position for run in telling for position in holders[run])
        copies = {at for at, count in shared.items() if _is_copy(train[at], problem, count, len(telling))}
        pairs += [(position, index) for position in copies | by_id[problem.id]]
    return sorted(pairs)
