"""The rewards that a verdict is made of. Each scores a group of responses in the background."""

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache, partial
from threading import Lock
from typing import Any, NamedTuple, TypeVar

from cero.config.reward import FROM_PYTHON, RewardConfig
from cero.errors import TrainingError, UserError
from cero.grading.extraction import final_answer, gold_answer, written_answer
from cero.grading.rules import plainly_equal, plainly_usable
from cero.grading.spelling import LONGEST_ANSWER, tidy
from cero.records import ALTERNATIVES, SPELLINGS, SourceRow
from cero.reward.own_function import Call, OwnFunction
from cero.reward.pool import WorkerPool

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Submission:
    """A response to grade. Only a user's own function reads `prompt`, `row`, `token_ids` and `step`."""

    gold: str
    response: str
    prompt: str = ""
    opens_thinking: bool = False  # the chat template itself ends inside <think>
    truncated: bool = False
    row: SourceRow | None = None
    token_ids: Sequence[int] = ()
    step: int = 0
    tokens_to_spare: int | None = None  # before the length limit, for the overlong penalty


class Score(NamedTuple):
    value: float | None  # None: this reward does not apply to the response
    killed: bool = False
    answered: bool = True


KILLED = Score(0.0, killed=True)


class MathTerm:
    def __init__(self, config: RewardConfig, cached_pairs: int) -> None:
        self._format, self._pool = config.answer_format, WorkerPool(config)
        # Futures are cached, so a pair that is still being judged is not sent a second time either.
        self._judge_once = lru_cache(cached_pairs)(self._judge)
        self._judge_long_once = lru_cache(cached_pairs // 100)(self._judge)

    def close(self) -> None:
        self._pool.close()

    def usable(self, golds: Sequence[str]) -> list[bool]:
        checks = {gold: self._checks(gold) for gold in dict.fromkeys(golds)}
        return [all(check.result() for check in checks[gold]) for gold in golds]

    def score(self, submissions: Sequence[Submission]) -> list[Future[Score]]:
        return [self._score(submission) for submission in submissions]

    def _score(self, submission: Submission) -> Future[Score]:
        answer = tidy(written_answer(submission.response, self._format, submission.opens_thinking))
        if not answer:
            return settled(Score(0.0, answered=False))
        verdicts = [self._equal(gold_answer(gold), answer) for gold in submission.gold.split(ALTERNATIVES)]
        return when_all(
            verdicts, lambda right: KILLED if None in right and not any(right) else Score(float(any(right)))
        )

    def _checks(self, gold: str) -> list[Future[Any]]:
        first, *others = answers = [
            gold_answer(g) for g in gold.replace(SPELLINGS, ALTERNATIVES).split(ALTERNATIVES)
        ]
        checks = [
            self._pool.submit("usable", gold=answer)
            if (plain := plainly_usable(answer)) is None
            else settled(plain)
            for answer in answers
        ]
        return checks + [self._equal(first, other) for other in others if SPELLINGS in gold]

    def _equal(self, gold: str, answer: str) -> Future[Any]:
        if (plain := plainly_equal(gold, answer)) is not None:
            return settled(plain)
        return (self._judge_once if len(answer) <= LONGEST_ANSWER else self._judge_long_once)(gold, answer)

    def _judge(self, gold: str, answer: str) -> Future[Any]:
        return self._pool.submit("equivalent", gold=gold, answer=answer)


class OwnTerm:
    """A function named by its path runs in capped workers. One handed over from Python runs in this process."""

    def __init__(self, config: RewardConfig, path: str, given: Mapping[str, Callable[..., Any]]) -> None:
        self._format, self._path = config.answer_format, path
        self._pool = WorkerPool(config.model_copy(update={"function": path}))
        self._local = OwnFunction(given[path], path) if path in given else None
        if path.startswith(FROM_PYTHON) and self._local is None:
            raise UserError(
                f"the reward {path.removeprefix(FROM_PYTHON)!r} was handed over from Python. Pass it to cero.train "
                "or cero.evaluate again, or name it in reward.functions as module:function."
            )
        try:
            self._about = self._local.describe() if self._local else self._pool.submit("describe").result()
        except TrainingError as error:
            self.close()
            raise UserError(str(error)) from error
        self.columns: list[str] = self._about["columns"]

    def close(self) -> None:
        self._pool.close()

    def require_columns(self, columns: Collection[str], where: str) -> None:
        if missing := [name for name in self.columns if name not in columns]:
            raise UserError(
                f"the reward {self._path.removeprefix(FROM_PYTHON)!r} asks for {missing[0]!r}, which is no column of "
                f"{where} ({', '.join(columns) or 'it has none'}) and none of {', '.join(self._about['offered'])}. "
                "Rename the parameter, or give it a default."
            )

    def score(self, submissions: Sequence[Submission]) -> list[Future[Score]]:
        calls = [self._call(submission) for submission in submissions]
        scores = []
        for batch in [calls] if self._about["batched"] and calls else [[call] for call in calls]:
            values = self._run(batch)
            scores += [when_all([values], partial(_score_at, place)) for place in range(len(batch))]
        return scores

    def _run(self, calls: Sequence[Call]) -> Future[Any]:
        if self._local is None:
            return self._pool.submit("reward", calls=calls)
        try:
            return settled(self._local(calls))
        except Exception as error:
            name = self._path.removeprefix(FROM_PYTHON)
            raise TrainingError(f"the reward {name!r} failed: {type(error).__name__}: {error}") from error

    def _call(self, submission: Submission) -> Call:
        row, found = submission.row, (submission.response, self._format, submission.opens_thinking)
        return {
            **{name: getattr(submission, name) for name in ("prompt", "response", "truncated", "step")},
            "gold": row.gold if row else submission.gold,
            # Tags may hold anything, so their content is not tidied as mathematics.
            "answer": written_answer(*found, verbatim=True) or None
            if self._format == "tags"
            else final_answer(*found),
            "row": row.columns if row else {},
            "source_prompt": row.prompt if row else submission.prompt,
            "token_ids": list(submission.token_ids) if self._about["batched"] else [],
        }


def _score_at(place: int, results: Sequence[list[float | None] | None]) -> Score:
    return KILLED if results[0] is None else Score(results[0][place])


def settled(value: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(value)
    return future


def when_all(futures: Sequence[Future[Any]], combine: Callable[[list[Any]], T]) -> Future[T]:
    """`combine` of the results, or the first error."""
    combined: Future[T] = Future()
    combined.set_running_or_notify_cancel()
    once = Lock()

    def settle(_: object) -> None:
        if all(future.done() for future in futures) and once.acquire(blocking=False):
            try:
                combined.set_result(combine([future.result() for future in futures]))
            except Exception as error:  # noqa: BLE001 - whoever awaits the result gets it
                combined.set_exception(error)

    settle(None)  # most answers need no worker
    for future in () if combined.done() else futures:
        future.add_done_callback(settle)
    return combined
