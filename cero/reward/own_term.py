"""A user's own function as one of the rewards."""

import asyncio
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from cero.config.environment import EnvironmentConfig
from cero.config.reward import FROM_PYTHON, RewardConfig
from cero.credentials.scrubbing import scrubbed
from cero.errors import TrainingError, UserError
from cero.grading.extraction import final_answer, written_answer
from cero.images.forms import with_paths
from cero.records import Chat, Episode
from cero.reward.in_flight import InFlight
from cero.reward.own_function import Call, OwnFunction, Values, load_reward
from cero.reward.pool import WorkerPool
from cero.reward.retry_after import asked_pause
from cero.reward.scores import Score, Submission, settled, when_all
from cero.user_code.caller import Caller, with_retries
from cero.user_code.python_types import TYPES
from cero.user_code.threads import OwnThread

TELLS_OF_THE_RESPONSE = {
    *("response", "answer", "truncated", "messages", "environment", "calls"),
    *("completions", "completion_ids", "environments", "solution_str", "solution_strs"),
}


class OwnTerm:
    """A function named by its path runs in capped workers. One that is async, was handed over or needs the
    environment runs here."""

    scores_truncated = False

    def __init__(
        self,
        config: RewardConfig,
        path: str,
        given: Mapping[str, Callable[..., Any]],
        environment: EnvironmentConfig | None = None,
        readers: InFlight | None = None,
    ) -> None:
        """`readers` bounds the calls of plain functions that read environments."""
        self._config, self._format, self._path = config, config.answer_format, path
        self._name = path.removeprefix(FROM_PYTHON)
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
            self._pool.close()
            raise UserError(str(error)) from error
        self.batched: bool = self._about["batched"]
        # Without episodes, these names are free for columns.
        name = "environments" if self.batched else "environment"
        self._of_episodes = ["messages"] if environment and environment.is_on and not self.batched else []
        self.needs_environments = bool(environment and environment.factory) and (
            name in self._about["names"] or (self.batched and self._about["takes_all"])
        )
        self._of_episodes += [name] * self.needs_environments
        # Most functions in TRL's style have `**kwargs`, and never look at the environments in it.
        reads = name in self._about["names"] or self._about["mentions_environments"]
        self.on_their_thread: bool = self.needs_environments and reads and not self._about["is_async"]
        self._in_flight = (readers or InFlight(1)) if self.on_their_thread else InFlight(config.concurrency)
        self.columns = [column for column in self._about["columns"] if column not in self._of_episodes]
        self.code_print: str = self._about["code_print"]
        if (self._about["is_async"] or self.needs_environments) and self._local is None:
            self._pool.close()
            self._local = load_reward(path)

    def close(self) -> None:
        self._in_flight.cancel()
        self._pool.close()

    def columns_read(self, columns: Collection[str]) -> list[str]:
        """Those that its parameters name. One that takes the `row` may read any."""
        names = self._about["names"]
        return [name for name in columns if name != TYPES and ("row" in names or name in names)]

    def require_columns(self, columns: Collection[str], where: str) -> None:
        if missing := [name for name in self.columns if name not in columns]:
            offered = [name for name in self._about["offered"] if name not in missing]
            of_a_factory = missing[0] in ("environment", "environments")
            raise UserError(
                f"the reward {self._name!r} asks for {missing[0]!r}, which is no column of "
                f"{where} ({', '.join(columns) or 'it has none'}) and none of {', '.join(offered)}. "
                + (
                    "Set environment.factory."
                    if of_a_factory
                    else "Rename the parameter, or give it a default."
                )
            )
        names = set(self._about["names"])
        unfilled = names - {*columns, *self._about["offered"], *self._of_episodes}
        if unfilled and not TELLS_OF_THE_RESPONSE & set(self._about["asks_for"]):
            raise UserError(
                f"the reward {self._name!r} never sees the response, and nothing is passed for its "
                f"{', '.join(sorted(unfilled))}. Name the response's parameter `response`."
            )
        if "answer" in names & set(columns) and not (self.batched or names & {"gold", "row"}):
            raise UserError(
                f"the reward {self._name!r} asks for `answer`, which is the response's own final answer and not the "
                f"column of that name in {where}. For the column, name the parameter `gold` instead. If you do mean "
                "the response's answer, add a parameter `gold` or `row` beside it."
            )

    def score(self, submissions: Sequence[Submission]) -> list[Future[Score]]:
        scores = []
        for batch in [submissions] if self.batched and submissions else [[each] for each in submissions]:
            values = self._run(batch)
            scores += [when_all([values], partial(_score_at, place)) for place in range(len(batch))]
        return scores

    def _run(self, submissions: Sequence[Submission]) -> Future[Any]:
        calls, config = [self._call(submission) for submission in submissions], self._config
        if (local := self._local) is None:
            return self._pool.submit(
                "reward", calls=calls, pauses=config.pauses, seconds=config.timeout_seconds
            )
        if self._about["is_async"] or self.on_their_thread:
            return self._in_flight.submit(partial(self._in_background, local, calls, submissions[0].thread))
        with self._blamed():
            return settled(local(calls, config.pauses, config.timeout_seconds))

    async def _in_background(
        self, local: OwnFunction, calls: Sequence[Call], thread: OwnThread | None
    ) -> Values:
        caller, asked = Caller(self._config.timeout_seconds, thread), 0.0

        async def attempt() -> Any:
            nonlocal asked
            if asked:  # outside the call's time limit
                await asyncio.sleep(asked)
            try:
                return await local.attempt(calls, caller, is_async=self._about["is_async"])
            except Exception as error:
                asked = asked_pause(error)
                raise

        with self._blamed(), closing(caller):
            return local.checked(await with_retries(attempt, self._config.pauses), len(calls))

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise TrainingError(
                f"the reward {self._name!r} failed: {type(error).__name__}: {scrubbed(str(error))}"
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
                "completion": _with_its_answer(episode),
                "list_results": episode.list_results,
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
            "row": with_paths(row.columns) if row else {},
            "source_prompt": row.prompt if row else submission.prompt,
            "token_ids": list(submission.token_ids) if self.batched else [],
            "calls": submission.calls,
            **of_episode,
        }


def _with_its_answer(episode: Episode) -> list[Chat]:
    """An agent's final answer need not be the model's last reply."""
    if episode.model_calls and episode.last_words != episode.messages[-1]["content"]:
        return [*episode.messages, {"role": "assistant", "content": episode.last_words}]
    return episode.messages


def _score_at(place: int, results: Sequence[Values]) -> Score:
    return Score(results[0][place])
