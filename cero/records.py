"""The typed records through which data, rollout, reward and learner meet."""

import hashlib
import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from cero.chat.message import Chat, Message


def problem_id(question: str) -> str:
    """The same for every copy of a question, whatever its white space and however its accents are encoded."""
    canonical = " ".join(unicodedata.normalize("NFC", question).split())
    return hashlib.sha256(canonical.encode(errors="replace")).hexdigest()[:16]


# A gold may hold several answers: joined by the first, any one scores; by the second, they must be equal.
ALTERNATIVES, SPELLINGS = " ‖ ", " ≡ "


@dataclass(frozen=True, slots=True)
class SourceRow:
    """A problem's row as its file has it."""

    columns: dict[str, Any]
    prompt: str | list[dict[str, str]]  # text, or messages
    gold: Any  # text, a list, a dict or None


@dataclass(frozen=True, slots=True)
class Problem:
    """A question as its source states it, before any template."""

    id: str  # a hash of the question, so it is the same in every file and run
    text: str
    gold: str
    pass_rate: float | None = None
    source: str = ""  # its name in `data.train`, where that lists several
    row: "SourceRow | None" = None  # kept only for a user's own reward
    task: str = ""  # its name in `tasks`


@dataclass(frozen=True, slots=True)
class Prompt:
    """A problem as the model sees it."""

    problem: Problem
    token_ids: list[int]
    opens_thinking: bool = False  # the chat template itself ends inside <think>
    messages: tuple[Message, ...] = ()  # with any instruction. A last one of the assistant's is a prefill
    tools: tuple[dict[str, Any], ...] = ()  # its row's own, which it offers. Nothing runs them


@dataclass(frozen=True, slots=True)
class GroupRequest:
    """Asks for one group of rollouts."""

    prompt: Prompt
    count: int
    seed: int
    begun: "tuple[Rollout, ...]" = ()  # if it was started earlier, its rollouts so far
    due: bool = False  # it may not be put off again
    expected_tokens: float = 0.0  # of one response; it only guides the balancing
    # The rest is for a group that the allocator has planned.
    prompt_index: int = -1
    epoch: int = 0
    first_step: int = 0  # the updates that there had been by then
    predicted: float = math.nan  # its pass rate, under a learned prior

    @staticmethod
    def of_tokens(prompt_ids: list[int], count: int, seed: int) -> "GroupRequest":
        """For a probe of an engine, which has no problem behind it."""
        return GroupRequest(Prompt(Problem("", "", ""), prompt_ids), count, seed)


class StopReason(StrEnum):
    """Why a rollout, or one turn of it, has no more tokens."""

    ENDED = "ended"
    TRUNCATED = "truncated"  # at a limit on tokens
    UNFINISHED = "unfinished"  # it goes on, perhaps after the next update
    FAILED = "failed"  # its environment could not see it through, so it is not trained on


@dataclass(frozen=True, slots=True)
class Sampling:
    """How responses are drawn. A temperature of 0 is greedy."""

    max_new_tokens: int
    temperature: float
    top_p: float = 1.0


@dataclass(frozen=True, slots=True)
class Episode:
    """What has happened in a rollout of several turns, beside its tokens."""

    opening: list[Chat]
    messages: list[Chat]  # the model's turns, and what it was told after each
    turns: int = 0
    last_words: str = ""  # the latest turn without its calls, which is what the math reward reads
    opens_thinking: bool = False  # as in Prompt, for that turn
    reward: float | None = None  # the environment's own
    tool_calls: int = 0
    tool_errors: int = 0
    awaits_reply: bool = False  # a turn has ended, and the environment has not seen it yet
    last_turn: StopReason = StopReason.ENDED
    retries: int = 0
    failure: str = ""  # the cause, if the rollout has failed
    crash: str = ""  # what an agent raised after a reply, which is held against the model
    unreadable: bool = False  # the failure is an agent's result that cannot be read, which stops the run
    partial_reward: bool = False  # a game was truncated before it could give the rest of its reward
    # The tools' results that were lists, by their place in `messages`, as `python_types` keeps a row.
    list_results: dict[str, Any] = field(default_factory=dict)
    # For each call that was answered, in order: [the tool's name, its error or ""]. The name is "" for no known tool.
    tool_outcomes: list[list[str]] = field(default_factory=list)
    model_calls: int | None = None  # an agent's
    tools: list[dict[str, Any]] = field(default_factory=list)  # that an agent's first call offered

    @property
    def conversation(self) -> list[Chat]:
        return self.opening + self.messages


@dataclass(frozen=True, slots=True)
class TeacherLogprobs:
    """A teacher's view at each sampled token. The first column is that token, and the rest are its likeliest."""

    token_ids: NDArray[np.int32]  # [sampled tokens, kept]
    logprobs: NDArray[np.float32]  # [sampled tokens, kept]


class Constrained(NamedTuple):
    """A span of a rollout's tokens that was sampled under a grammar."""

    start: int
    end: int
    grammar: str


@dataclass(frozen=True, slots=True)
class Rollout:
    """One sampled response or a whole episode, with the sampler's log-prob of each token.

    It holds one or more traces end to end. Each follows the prompt, and the model saw nothing of the others.
    """

    token_ids: NDArray[np.int32]
    logprobs: NDArray[np.float32]
    stop_reason: StopReason = StopReason.ENDED
    stale_tokens: int = 0  # this many of the first tokens came from weights older than the learner's
    given: tuple[tuple[int, int], ...] = ()  # the spans that an environment wrote. Their log-probs are 0
    episode: Episode | None = None
    teacher: TeacherLogprobs | None = None
    breaks: tuple[int, ...] = ()  # where each trace after the first begins
    constraints: tuple[Constrained, ...] = ()

    @property
    def truncated(self) -> bool:
        return self.stop_reason is StopReason.TRUNCATED

    @property
    def unfinished(self) -> bool:
        return self.stop_reason is StopReason.UNFINISHED

    @property
    def traces(self) -> "list[Rollout]":
        if not self.breaks:
            return [self]
        traces, sampled_before = [], np.append(0, np.cumsum(self.sampled))
        for start, end in pairwise((0, *self.breaks, len(self.token_ids))):
            drawn, teacher = slice(sampled_before[start], sampled_before[end]), self.teacher
            traces.append(
                replace(
                    self,
                    token_ids=self.token_ids[start:end],
                    logprobs=self.logprobs[start:end],
                    stale_tokens=min(max(start, self.stale_tokens), end) - start,
                    given=tuple((a - start, b - start) for a, b in self.given if start <= a < end),
                    teacher=teacher and TeacherLogprobs(teacher.token_ids[drawn], teacher.logprobs[drawn]),
                    breaks=(),
                    constraints=tuple(
                        Constrained(a - start, b - start, grammar)
                        for a, b, grammar in self.constraints
                        if start <= a < end
                    ),
                )
            )
        return traces

    @property
    def sampled(self) -> NDArray[np.bool_]:
        """Whether the model wrote each token. Only those are trained on, or counted."""
        mask = np.ones(len(self.token_ids), bool)
        for start, end in self.given:
            mask[start:end] = False
        return mask

    @property
    def sampled_tokens(self) -> int:
        return len(self.token_ids) - sum(end - start for start, end in self.given)

    @property
    def teacher_log_ratio(self) -> NDArray[np.float32]:
        """For each sampled token, the teacher's log-prob less the sampler's."""
        assert self.teacher is not None
        return self.teacher.logprobs[:, 0] - self.logprobs[self.sampled]

    @property
    def failure(self) -> str:
        return self.episode.failure if self.episode else ""

    @property
    def crash(self) -> str:
        return self.episode.crash if self.episode else ""

    def text(self, decode: Callable[[list[int]], str]) -> str:
        """The response, or an episode's last words."""
        return self.episode.last_words if self.episode else decode(self.token_ids.tolist())


@dataclass(frozen=True, slots=True)
class Verdict:
    """What a response earned: `reward` trains the policy, `success` updates the posterior."""

    reward: float
    success: bool
    killed: bool = False  # grading hit its time or memory cap
    answered: bool = field(default=True, compare=False)  # false where the math reward found no final answer
    parts: dict[str, float] = field(
        default_factory=dict, compare=False
    )  # of a reward that is a sum, unweighted
    scored: bool = True  # false if no reward applied. It then counts for nothing, and `reward` means nothing
    deciding: float | None = field(default=None, compare=False)  # the value that decided success, if one did
    # The names of the rewards that did not judge it, since it was truncated or its agent crashed.
    unjudged: list[str] = field(default_factory=list, compare=False)


@dataclass(frozen=True, slots=True)
class Group:
    """The graded rollouts of one visit to one prompt."""

    prompt_ids: list[int]
    rollouts: list[Rollout]
    verdicts: list[Verdict]
    advantages: list[float] | None = None  # None leaves them to the group's own mean
    task: int = 0  # its place in `tasks`

    @property
    def successes(self) -> int:
        return sum(verdict.success for verdict in self.verdicts)

    @property
    def trials(self) -> int:
        return sum(verdict.scored for verdict in self.verdicts)

    @property
    def rewards(self) -> list[float]:
        return [verdict.reward for verdict in self.verdicts]

    @property
    def mixed(self) -> bool:
        """Whether the group holds both a success and a failure: the paper's effective prompt."""
        return 0 < self.successes < self.trials

    @property
    def response_tokens(self) -> int:
        return sum(rollout.sampled_tokens for rollout in self.rollouts)

    @property
    def scored_rewards(self) -> list[float]:
        return [verdict.reward for verdict in self.verdicts if verdict.scored]

    def without_failures(self) -> "Group":
        kept = [place for place, rollout in enumerate(self.rollouts) if not rollout.failure]
        if len(kept) == len(self.rollouts):
            return self
        rollouts, verdicts = [self.rollouts[n] for n in kept], [self.verdicts[n] for n in kept]
        advantages = self.advantages and [self.advantages[n] for n in kept]
        return replace(self, rollouts=rollouts, verdicts=verdicts, advantages=advantages)

    def with_scored_advantages(self, values: Iterable[float]) -> "Group":
        """Takes a value for each scored rollout. The others get none."""
        remaining = iter(values)
        return replace(self, advantages=[float(next(remaining)) if v.scored else 0.0 for v in self.verdicts])


ByToken = float | NDArray[np.float32]  # a value for each sampled token, or one for them all


@dataclass(frozen=True, slots=True)
class Sample:
    """A trace or an SFT example, as the learner takes it."""

    prompt_ids: list[int]
    rollout: Rollout
    advantage: ByToken
    token_weight: ByToken  # 1 over the mini-batch's global denominator; 0 for padding
    further_trace: bool = False  # of the rollout that the sample before it is from

    def by_trace(self) -> "list[Sample]":
        """For one whose advantage and weight hold for all its tokens."""
        if not self.rollout.breaks:
            return [self]
        return [
            replace(self, rollout=trace, further_trace=n > 0) for n, trace in enumerate(self.rollout.traces)
        ]

    @property
    def length(self) -> int:
        return len(self.prompt_ids) + len(self.rollout.token_ids)

    @property
    def fresh(self) -> bool:
        return self.rollout.stale_tokens < len(self.rollout.token_ids)


Objective = Literal["rewards", "teacher", "sft"]


@dataclass(frozen=True, slots=True)
class Update:
    """An optimizer step for each mini-batch. Every rank holds all of it."""

    objective: Objective
    mini_batches: list[list[Sample]]
    lr: float


class Estimate(TypedDict):
    """A score with its 95% interval."""

    value: float
    low: float
    high: float


def accuracy(measures: Mapping[str, Estimate]) -> Estimate:
    """The avg@k entry, whatever k was."""
    return next(value for measure, value in measures.items() if measure.startswith("avg@"))
