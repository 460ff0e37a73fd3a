"""From responses to verdicts."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from cero.config.environment import EnvironmentConfig
from cero.config.reward import ENVIRONMENT, MATH, RewardConfig
from cero.credentials.masks import note_credentials_in_variables
from cero.errors import TrainingError
from cero.records import Episode, Verdict
from cero.reward.in_flight import InFlight
from cero.reward.math_term import MathTerm
from cero.reward.own_term import OwnTerm
from cero.reward.scores import Score, Submission, settled, when_all

CACHED_PAIRS = 20_000
THRESHOLD_TOLERANCE = 1e-6  # 0.7 + 0.2 + 0.1 is just under 1, and in float32 further under
NOT_ASKED = Score(0.0, judged=False)  # which is never a success
IGNORED_NUMBER = (
    "the agent returns a number, and the reward that is set would ignore it. If it is a reward, list `environment` in "
    "reward.functions, with a weight of 0 if it should not count. If it is the final answer, return it as text."
)


class EnvironmentTerm:
    """What an episode has earned in its environment. It keeps that even if it is truncated."""

    scores_truncated = True

    def score(self, submissions: Sequence[Submission]) -> list[Future[Score]]:
        episodes = [each.episode or Episode([], []) for each in submissions]
        return [settled(Score(episode.reward, judged=not episode.partial_reward)) for episode in episodes]

    def close(self) -> None: ...


Term = MathTerm | OwnTerm | EnvironmentTerm


class Grader:
    """Grades in the background. Close it, or use it in a `with` block, to end its workers."""

    def __init__(
        self,
        config: RewardConfig,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        environment: EnvironmentConfig | None = None,
    ) -> None:
        """`functions` holds those of `reward.functions` that are objects, under the names that it gives them."""
        self._config, self._settings = config, config.terms
        self._deciders = [self._settings.index(config.decider), *range(len(self._settings))]  # in turn
        self._terms: list[Term] = []
        has_agent = bool(environment and environment.agent)
        self._defers_to_the_agent = has_agent and config.is_unset
        self.ignores_the_agents_reward = has_agent and not (config.is_unset or config.uses_environment)
        # Plain functions that read environments take turns, as they would on one thread.
        readers = InFlight(1)
        note_credentials_in_variables()  # a judge's error may quote its key
        with ExitStack() as stack:
            for term in self._settings:
                if term.function == MATH:
                    self._terms.append(MathTerm(config, CACHED_PAIRS))
                elif term.function == ENVIRONMENT:
                    self._terms.append(EnvironmentTerm())
                else:
                    self._terms.append(OwnTerm(config, term.function, functions or {}, environment, readers))
                stack.callback(self._terms[-1].close)
            self._open = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._open.close()

    def usable_golds(self, golds: Sequence[str]) -> list[bool]:
        """Whether each gold can score under the math reward. Under a user's own functions alone, all can."""
        math = next((term for term in self._terms if isinstance(term, MathTerm)), None)
        return math.usable(golds) if math else [True] * len(golds)

    def near_misses(self, golds: Sequence[str]) -> dict[str, str]:
        """The golds for which the math reward accepts a changed copy, each with that copy."""
        math = next((term for term in self._terms if isinstance(term, MathTerm)), None)
        return math.near_misses(golds) if math else {}

    @property
    def needs_columns(self) -> bool:
        return any(isinstance(term, OwnTerm) and term.columns for term in self._terms)

    @property
    def needs_environments(self) -> bool:
        return any(term.needs_environments for term in self._own().values())

    @property
    def reads_environments_together(self) -> bool:
        """Whether a plain function gets several in one call, which must then have been made on one thread."""
        return any(term.batched and term.on_their_thread for term in self._own().values())

    @property
    def batch_wide(self) -> bool:
        return self._config.per == "batch" and any(term.batched for term in self._own().values())

    @property
    def called_by_group(self) -> list[str]:
        """The names of the functions that get one prompt's completions in a call."""
        return [label for label, term in self._own().items() if term.batched and not self.batch_wide]

    @property
    def code_prints(self) -> dict[str, str]:
        return {label: term.code_print for label, term in self._own().items()}

    def columns_read(self, columns: Collection[str]) -> list[str]:
        """Those of a row's that the user's own rewards get."""
        own = [term for term in self._terms if isinstance(term, OwnTerm)]
        return list(dict.fromkeys(name for term in own for name in term.columns_read(columns)))

    def require_columns(self, columns: Collection[str], where: str) -> None:
        for term in self._terms:
            if isinstance(term, OwnTerm):
                term.require_columns(columns, where)

    def submit(self, submission: Submission) -> Future[Verdict]:
        """Returns at once. The future raises TrainingError if grading itself is broken."""
        return self.submit_group([submission])[0]

    def submit_group(self, submissions: Sequence[Submission]) -> list[Future[Verdict]]:
        """One prompt's responses, or a whole batch's, which a function in TRL's style gets in one call."""
        self._require_usable_results(submissions)
        options = self._config.score_truncated, self._defers_to_the_agent
        by_term = [_scores(term, submissions, *options) for term in self._terms]
        return [
            when_all(scores, partial(self._verdict, submission))
            for submission, *scores in zip(submissions, *by_term, strict=True)
        ]

    def grade(self, submissions: Iterable[Submission]) -> list[Verdict]:
        futures = [self.submit(submission) for submission in submissions]
        return [future.result() for future in futures]

    def _require_usable_results(self, submissions: Sequence[Submission]) -> None:
        for episode in (each.episode for each in submissions if each.episode):
            if episode.unreadable:
                raise TrainingError(f"{episode.failure}.")
            if self.ignores_the_agents_reward and episode.reward is not None:
                raise TrainingError(IGNORED_NUMBER)

    def _own(self) -> dict[str, OwnTerm]:
        pairs = zip(self._settings, self._terms, strict=True)
        return {setting.label: term for setting, term in pairs if isinstance(term, OwnTerm)}

    def _verdict(self, submission: Submission, scores: Sequence[Score]) -> Verdict:
        config = self._config
        applied = [
            (term, score.value)
            for term, score in zip(self._settings, scores, strict=True)
            if score.value is not None
        ]
        if not applied:
            return Verdict(0.0, False, scored=False)
        reward = sum((term.weight * value for term, value in applied), 0.0)
        parts = {term.label: value for term, value in applied} if config.functions else {}
        if config.overlong_tokens and submission.tokens_to_spare is not None:
            parts["overlong"] = config.overlong_penalty * min(
                0.0, submission.tokens_to_spare / config.overlong_tokens - 1
            )
            reward += parts["overlong"]
        first = next(place for place in self._deciders if scores[place].value is not None)
        deciding = None if scores[first] is NOT_ASKED or scores[first].killed else scores[first].value
        least = config.success_threshold - THRESHOLD_TOLERANCE * max(1.0, abs(config.success_threshold))
        success = deciding is not None and deciding >= least
        killed, answered = any(score.killed for score in scores), all(score.answered for score in scores)
        unjudged = [
            term.label for term, score in zip(self._settings, scores, strict=True) if not score.judged
        ]
        return Verdict(reward, success, killed, answered, parts, deciding=deciding, unjudged=unjudged)


def _scores(
    term: Term, submissions: Sequence[Submission], score_truncated: bool, defers_to_the_agent: bool
) -> list[Future[Score]]:
    def without_asking(submission: Submission) -> Score | None:
        if submission.episode and submission.episode.failure:
            return Score(None)
        if submission.episode and submission.episode.crash:
            return NOT_ASKED
        if defers_to_the_agent and submission.episode and submission.episode.reward is not None:
            return Score(submission.episode.reward)
        if isinstance(term, MathTerm) and not submission.gold:  # a teacher or an agent needs none
            return Score(None)
        return NOT_ASKED if submission.truncated and not (score_truncated or term.scores_truncated) else None

    known = [without_asking(each) for each in submissions]
    asked = iter(term.score([each for each, score in zip(submissions, known, strict=True) if score is None]))
    return [next(asked) if score is None else settled(score) for score in known]
