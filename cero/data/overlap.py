"""Finding training problems that are also evaluation problems, however each copy was typeset."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from cero.data.problems import gold_key
from cero.records import Problem

RUN_LENGTH = 3
FEWEST_RUNS = 8
SHARE = 0.5
# Commands, diagrams and punctuation are what differs between copies; words, numbers and signs are not.
TYPESETTING = re.compile(r"\[asy\].*?\[/asy\]|\\(?:begin|end)\{\w+\*?\}|\\[a-z]+", re.DOTALL)
WORD = re.compile(r"[a-z]+|\d+|[^\W_]")


def _runs(text: str) -> set[tuple[str, ...]]:
    words = WORD.findall(TYPESETTING.sub(" ", text.casefold()))
    return set(zip(*(words[start:] for start in range(RUN_LENGTH)), strict=False))


def find_overlap(train: Sequence[Problem], held_out: Sequence[Problem]) -> list[tuple[int, int]]:
    """Pairs of a training index and a held-out index that are the same problem."""
    by_id = {problem.id: index for index, problem in enumerate(held_out)}
    runs = [_runs(problem.text) for problem in held_out]
    holders = defaultdict(list)
    for index, own in enumerate(runs):
        for run in own if len(own) >= FEWEST_RUNS else ():
            holders[run].append(index)
    pairs = []
    for position, problem in enumerate(train):
        own = _runs(problem.text)
        shared = Counter(index for run in own & holders.keys() for index in holders[run])
        matches = {
            index
            for index, count in shared.items()
            if count >= SHARE * len(runs[index]) and gold_key(problem.gold) == gold_key(held_out[index].gold)
        }
        if problem.id in by_id:
            matches.add(by_id[problem.id])
        pairs += [(position, index) for index in sorted(matches)]
    return pairs
