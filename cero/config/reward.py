"""The `reward` section."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cero.config.section import Section

AnswerFormat = Literal["boxed", "answer_line", "tags", "any"]
MATH, ENVIRONMENT = "math", "environment"
FROM_PYTHON = "<python>:"  # stands before the name of a function that `cero.train` was handed


class RewardTerm(Section):
    function: str = Field(min_length=1)
    weight: float = 1.0
    name: str | None = Field(default=None, min_length=1)

    @property
    def label(self) -> str:
        return self.name or self.function.rpartition(":")[2]


class RewardConfig(Section):
    answer_format: AnswerFormat = "any"
    """Where the final answer must stand: in a box, on an `Answer:` line, in `<answer>` tags, or (`any`) in any
    of those, and failing all in "the answer is X", a code fence or the closing sentence."""
    score_truncated: bool = False
    """Whether a response that was truncated at the token limit is judged. If not, it gets 0, or the worst reward of
    its batch if that is less."""
    function: str | None = None
    """Your own reward, as `module:function`."""
    functions: list[RewardTerm] = []
    """Several rewards to add up. Each is `math`, `environment`, `module:function`, or
    `{function: ..., weight: ..., name: ...}`. With `environment.factory` the default is the environment's own."""
    per: Literal["group", "batch"] = "group"
    """What a function in TRL's style gets in one call. One that compares completions across prompts, or meets
    groups of one, needs `batch`."""
    success_from: str | None = None
    """The name of the one of `functions` that decides success. `null` is `math` if listed, or else the first.
    Where it returns `None`, the next that applies decides."""
    success_threshold: float = 1.0
    """The least value of your own reward that counts as a success for the posterior and for accuracy."""
    overlong_tokens: int = Field(default=0, ge=0)
    """DAPO's length penalty grows from 0 over this many tokens before `rollout.max_new_tokens`. 0 is off."""
    overlong_penalty: float = Field(default=1.0, gt=0)
    """What a response of the greatest length loses."""
    concurrency: int = Field(default=64, ge=1, le=65_536)
    """The most calls of each async function that a device has in flight."""
    timeout_seconds: float = Field(default=120.0, gt=0)
    """How long one call of an async function, or of one that reads its environment, may take. Past it, the
    call has failed."""
    retries: int = Field(default=3, ge=0, le=16)
    """How often a call of your own function is made again if it fails. Then the run saves and stops."""
    retry_seconds: float = Field(default=0.5, ge=0)
    """The pause before the first retry. Each further one is twice as long."""
    workers: int = Field(default=2, ge=1, le=256)
    """The most grading processes per device and function. Each starts when it is first needed."""
    time_cap_seconds: float = Field(default=5.0, ge=0.01, le=86_400)
    """The CPU time that grading one response may take. Past it, the math reward gives 0, and a call of your
    own function has failed."""
    memory_cap_mb: int = Field(default=1024, ge=16)
    """The memory that grading one response may add to its process, with the same results."""

    @property
    def terms(self) -> list[RewardTerm]:
        if self.function is not None:
            return [RewardTerm.model_construct(function=self.function)]
        return self.functions or [RewardTerm(function=MATH)]

    @property
    def is_unset(self) -> bool:
        return self.function is None and not self.functions

    @property
    def decider(self) -> RewardTerm:
        named = (
            t
            for t in self.terms
            if (t.label == self.success_from if self.success_from else t.function == MATH)
        )
        return next(named, self.terms[0])

    @property
    def pauses(self) -> list[float]:
        return [self.retry_seconds * 2**attempt for attempt in range(self.retries)]

    @property
    def uses_math(self) -> bool:
        return any(term.function == MATH for term in self.terms)

    @property
    def uses_environment(self) -> bool:
        return any(term.function == ENVIRONMENT for term in self.terms)

    @property
    def uses_own(self) -> bool:
        return any(term.function != MATH for term in self.terms)

    @field_validator("functions", mode="before")
    @classmethod
    def _a_bare_name_has_weight_1(cls, terms: Any) -> Any:
        return (
            [{"function": t} if isinstance(t, str) else t for t in terms]
            if isinstance(terms, list)
            else terms
        )

    @model_validator(mode="after")
    def _settings_fit_the_functions(self) -> Self:
        labels = [term.label for term in self.functions]
        if self.function is not None and self.functions:
            raise ValueError("function and functions are both set. List all of them under functions")
        if len(set(labels)) < len(labels):
            raise ValueError(f"two of the functions share a name ({', '.join(labels)}). Give each a `name`")
        if self.success_from is not None and self.success_from not in labels:
            raise ValueError(f"success_from must name one of reward.functions, which are {labels}")
        if self.decider.function == MATH and self.success_threshold != 1.0:
            raise ValueError(
                "success_threshold applies to your own reward only. Set reward.function or success_from, or remove it"
            )
        return self
