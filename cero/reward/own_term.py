"""A user's own function as one of the rewards."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any

from cero.config.environment import EnvironmentConfig
from cero.config.reward import FROM_PYTHON, RewardConfig
from cero.errors import TrainingError, UserError
from cero.grading.extraction import final_answer, written_answer
from cero.reward.in_flight import InFlight
from cero.reward.own_function import Call, OwnFunction, Values, load_reward
from cero.reward.pool import WorkerPool
from cero.reward.scores import KILLED, Score, Submission, settled, when_all


class OwnTerm:
    """A function named by its path runs in capped workers. One that is async, was handed over or needs the
    environment runs here."""

    scores_cut_offs = False

    def __init__(
        self,
        config: RewardConfig,
        path: str,
        given: Mapping[str, Callable[..., Any]],
        environment: EnvironmentConfig | None = None,
    ) -> None:
        self._config, self._format, self._path = config, config.answer_format, path
        self._name, self._in_flight = path.removeprefix(FROM_PYTHON), InFlight(config.concurrency)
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
        self.batched: bool = self._about["batched"]
        # Without episodes, these names are free for columns.
        name = "environments" if self.batched else "environment"
        self._of_episodes = ["messages"] if environment and environment.is_on and not self.batched else []
        self.needs_environments = bool(environment and environment.factory) and (
            name in self._about["names"] or (self.batched and self._about["takes_all"])
        )
        self._of_episodes += [name] * self.needs_environments
        self.columns = [column for column in self._about["columns"] if column not in self._of_episodes]
        self.code_print: str = self._about["code_print"]
        self._warned = False
        if (self._about["is_async"] or self.needs_environments) and self._local is None:
            self._pool.close()
            self._local = load_reward(path)

    def close(self) -> None:
        self._in_flight.cancel()
        self._pool.close()

    def require_columns(self, columns: Collection[str], where: str) -> None:
        if missing := [name for name in self.columns if name not in columns]:
            raise UserError(
                f"the reward {self._name!r} asks for {missing[0]!r}, which is no column of "
                f"{where} ({', '.join(columns) or 'it has none'}) and none of {', '.join(self._about['offered'])}. "
                "Rename the parameter, or give it a default."
            )
        names = set(self._about["names"])
        if "answer" in names & set(columns) and not (self.batched or names & {"gold", "row"} or self._warned):
            self._warned = True
            logging.getLogger("cero").warning(
                f"The reward {self._name!r} asks for `answer`, which is the response's own final answer and not the "
                f"column of that name in {where}. For the column, ask for `gold`, or for `row`."
            )

    def score(self, submissions: Sequence[Submission]) -> list[Future[Score]]:
        calls = [self._call(submission) for submission in submissions]
        scores = []
        for batch in [calls] if self.batched and calls else [[call] for call in calls]:
            values = self._run(batch)
            scores += [when_all([values], partial(_score_at, place)) for place in range(len(batch))]
        return scores

    def _run(self, calls: Sequence[Call]) -> Future[Any]:
        pauses, seconds = self._config.pauses, self._config.timeout_seconds
        if (local := self._local) is None:
            return self._pool.submit("reward", calls=calls, pauses=pauses, seconds=seconds)

        async def awaited() -> Values:
            with self._blamed():
                return await local.on_the_loop(calls, pauses, seconds)

        if self._about["is_async"]:
            return self._in_flight.submit(awaited)
        with self._blamed():
            return settled(local(calls, pauses, seconds))

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise TrainingError(
                f"the reward {self._name!r} failed: {type(error).__name__}: {error}"
            ) from error

    def _answer(self, submission: Submission) -> str | None:
        if self.batched or "answer" not in self._about["asks_for"]:
            return None
        found = (submission.response, self._format, submission.opens_thinking)
        # Tags may hold anything, so their content is not tidied as mathematics.
        return (
            written_answer(*found, verbatim=True) or None if self._format == "tags" else final_answer(*found)
        )

    def _call(self, submission: Submission) -> Call:
        row, episode = submission.row, submission.episode
        of_episode = (
            {}
            if episode is None
            else {
                "source_prompt": episode.opening,
                "completion": episode.messages,
                "offered": {
                    name: episode.conversation if name == "messages" else submission.environment
                    for name in self._of_episodes
                },
            }
        )
        return {
            **{
                name: getattr(submission, name)
                for name in ("prompt", "response", "truncated", "step", "max_steps")
            },
            "gold": row.gold if row else submission.gold,
            "answer": self._answer(submission),
            "row": row.columns if row else {},
            "source_prompt": row.prompt if row else submission.prompt,
            "token_ids": list(submission.token_ids) if self.batched else [],
            **of_episode,
        }


def _score_at(place: int, results: Sequence[list[float | None] | None]) -> Score:
    return KILLED if results[0] is None else Score(results[0][place])
