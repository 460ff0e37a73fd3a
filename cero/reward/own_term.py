"""A user's own function as one of the rewards."""

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

from cero.config.reward import FROM_PYTHON, RewardConfig
from cero.errors import TrainingError, UserError
from cero.grading.extraction import final_answer, written_answer
from cero.reward.own_function import Call, OwnFunction
from cero.reward.pool import WorkerPool
from cero.reward.scores import KILLED, Score, Submission, settled, when_all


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
