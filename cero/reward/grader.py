"""From responses to verdicts."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

from cero.config.reward import RewardConfig
from cero.errors import TrainingError, UserError
from cero.records import Verdict
from cero.reward.extraction import final_answer, gold_answer
from cero.reward.pool import WorkerPool
from cero.reward.spelling import LONGEST_ANSWER, plainly_equal, plainly_usable

CACHED_PAIRS = 20_000
RIGHT = Verdict(1.0, success=True)
WRONG = Verdict(0.0, success=False)
KILLED = Verdict(0.0, success=False, killed=True)


@dataclass(frozen=True, slots=True)
class Submission:
    """A response to grade."""

    gold: str
    response: str
    prompt: str = ""  # only a user's own function reads it
    opens_thinking: bool = False  # the chat template itself ends inside <think>
    truncated: bool = False


class Grader:
    """Grades in the background. Close it, or use it in a `with` block, to end its workers."""

    def __init__(self, config: RewardConfig) -> None:
        self._config = config
        self._pool = WorkerPool(config)
        # Futures are cached, so a pair that is still being judged is not sent a second time either.
        self._judge_once = lru_cache(CACHED_PAIRS)(self._judge)
        self._judge_long_once = lru_cache(CACHED_PAIRS // 100)(self._judge)
        if config.function is not None:
            try:
                self._pool.submit("ping").result()
            except TrainingError as error:
                self.close()
                raise UserError(str(error)) from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._pool.close()

    def usable_golds(self, golds: Sequence[str]) -> list[bool]:
        """Whether each gold can be judged against. Under a user's own function, all can."""
        if self._config.function is not None:
            return [True] * len(golds)
        answers = [gold_answer(gold) for gold in golds]
        usable = {answer: plainly_usable(answer) for answer in answers}
        asked = {gold: self._pool.submit("usable", gold=gold) for gold in usable if usable[gold] is None}
        usable |= {gold: future.result() for gold, future in asked.items()}
        return [bool(usable[answer]) for answer in answers]

    def submit(self, submission: Submission) -> Future[Verdict]:
        """Returns at once. The future raises TrainingError if grading itself is broken."""
        if submission.truncated and not self._config.score_truncated:
            return _settled(WRONG)
        answer = final_answer(submission.response, self._config.answer_format, submission.opens_thinking)
        if self._config.function is not None:
            arguments = {
                name: getattr(submission, name) for name in ("prompt", "response", "gold", "truncated")
            }
            return self._verdict_of(self._pool.submit("reward", answer=answer, **arguments))
        if answer is None:
            return _settled(WRONG)
        gold = gold_answer(submission.gold)
        right = plainly_equal(gold, answer)
        if right is not None:
            return _settled(RIGHT if right else WRONG)
        judge = self._judge_once if len(answer) <= LONGEST_ANSWER else self._judge_long_once
        return self._verdict_of(judge(gold, answer))

    def grade(self, submissions: Iterable[Submission]) -> list[Verdict]:
        futures = [self.submit(submission) for submission in submissions]
        return [future.result() for future in futures]

    def _judge(self, gold: str, answer: str) -> Future[Any]:
        return self._pool.submit("equivalent", gold=gold, answer=answer)

    def _verdict_of(self, reward: Future[Any]) -> Future[Verdict]:
        verdict: Future[Verdict] = Future()
        verdict.set_running_or_notify_cancel()

        def settle(done: Future[Any]) -> None:
            try:
                value = done.result()
            except Exception as error:  # noqa: BLE001 - whoever awaits the verdict gets it
                verdict.set_exception(error)
                return
            threshold = self._config.success_threshold
            verdict.set_result(KILLED if value is None else Verdict(float(value), value >= threshold))

        reward.add_done_callback(settle)
        return verdict


def _settled(verdict: Verdict) -> Future[Verdict]:
    future: Future[Verdict] = Future()
    future.set_result(verdict)
    return future
