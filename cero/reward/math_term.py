"""The math reward: plain answers are judged at once, and the rest in capped workers."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import lru_cache
from typing import Any

from cero.config.reward import RewardConfig
from cero.grading.extraction import gold_answer, written_answer
from cero.grading.marks import marked_gold
from cero.grading.options import option_values
from cero.grading.rules import plain_near_miss, plainly_equal, plainly_usable
from cero.grading.spelling import LONGEST_ANSWER, tidy
from cero.records import ALTERNATIVES, SPELLINGS
from cero.reward.pool import WorkerPool
from cero.reward.scores import KILLED, Score, Submission, settled, when_all

# How a response repeats a gold in each answer format. `any` takes them all.
REPEATED = {"boxed": "\\boxed{{{}}}", "answer_line": "Answer: {}", "tags": "<answer>{}</answer>"}


class MathTerm:
    scores_truncated = False

    def __init__(self, config: RewardConfig, cached_pairs: int) -> None:
        self._format = config.answer_format
        self._pool = WorkerPool(config.model_copy(update={"function": None}))  # `math` is no import path
        # Futures are cached, so a pair that is still being judged is not sent a second time either.
        self._judge_once = lru_cache(cached_pairs)(self._judge)
        self._judge_long_once = lru_cache(cached_pairs // 100)(self._judge)

    def close(self) -> None:
        self._pool.close()

    def usable(self, golds: Sequence[str]) -> list[bool]:
        checks = {gold: self._checks(gold) for gold in dict.fromkeys(golds)}
        return [all(check.result() for check in checks[gold]) for gold in golds]

    def near_misses(self, golds: Sequence[str]) -> dict[str, str]:
        """The golds that accept a copy with a digit, sign or letter changed, each with that copy."""
        checks = [
            (gold, self._pool.submit("near_miss", gold=answer) if plain is None else settled(plain))
            for gold in dict.fromkeys(golds)
            for answer in map(gold_answer, gold.split(ALTERNATIVES))
            if (plain := plain_near_miss(answer)) != ""
        ]
        return {gold: copy for gold, check in checks if (copy := check.result())}

    def score(self, submissions: Sequence[Submission]) -> list[Future[Score]]:
        return [self._score(submission) for submission in submissions]

    def _score(self, submission: Submission) -> Future[Score]:
        golds = [gold_answer(gold) for gold in submission.gold.split(ALTERNATIVES)]
        answers = {gold: self._answer(gold, submission.response, submission.opens_thinking) for gold in golds}
        if not any(answers.values()):
            return settled(Score(0.0, answered=False))
        verdicts = [
            self._right(gold, answer, submission.prompt) for gold, answer in answers.items() if answer
        ]
        return when_all(
            verdicts, lambda right: KILLED if None in right and not any(right) else Score(float(any(right)))
        )

    def _answer(self, gold: str, response: str, opens_thinking: bool = False) -> str:
        return tidy(written_answer(response, self._format, opens_thinking, gold=gold))

    def _right(self, gold: str, answer: str, problem: str) -> Future[Any]:
        """A choice may be answered by its option's value, if no other option has that value too."""
        options = option_values(gold, answer, problem)
        if not options:
            return self._equal(gold, answer)
        if answer in options:
            return settled(answer == options[0] and options.count(answer) == 1)
        return when_all(
            [self._equal(option, answer) for option in options], lambda same: same[0] and not any(same[1:])
        )

    def _checks(self, gold: str) -> list[Future[Any]]:
        cells = gold.replace(SPELLINGS, ALTERNATIVES).split(ALTERNATIVES)
        first, *others = answers = [gold_answer(cell) for cell in cells]
        checks = [
            self._pool.submit("usable", gold=answer)
            if (plain := plainly_usable(answer)) is None
            else settled(plain)
            for answer in answers
        ]
        checks += [check for cell in cells if not cell.isdigit() for check in self._repeats(cell)]
        return checks + [self._equal(first, other) for other in others if SPELLINGS in gold]

    def _repeats(self, cell: str) -> list[Future[Any]]:
        """Whether a response that only repeats the gold scores, in each way that the format allows."""
        gold, written = gold_answer(cell), " ".join(marked_gold(cell).split())
        marks = [mark for name, mark in REPEATED.items() if self._format in (name, "any")]
        answers = {self._answer(gold, mark.format(written)) for mark in marks}
        return [self._equal(gold, answer) for answer in answers]

    def _equal(self, gold: str, answer: str) -> Future[Any]:
        if (plain := plainly_equal(gold, answer)) is not None:
            return settled(plain)
        return (self._judge_once if len(answer) <= LONGEST_ANSWER else self._judge_long_once)(gold, answer)

    def _judge(self, gold: str, answer: str) -> Future[Any]:
        return self._pool.submit("equivalent", gold=gold, answer=answer)
