"""The `allocator` section."""

from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cero.config.section import Section

LEARNED = "cero_learned"
CERO_RULES = ("cero", LEARNED, "cero_printed", "cero_rounds")
BASELINES = ("uniform", "dapo", "knapsack")
KNAPSACK_LARGEST_GROUP = 128

# Settings that only some rules read. Under any other rule the user would not get the run they meant.
READERS = {
    "group_size": ("uniform", "dapo", "cero_rounds", LEARNED),
    "passes_in_pairs": ("uniform", "dapo"),
    "learned": (LEARNED,),
    "printed": ("cero_printed",),
    "rounds": ("cero_rounds",),
    "dapo_patience": ("dapo",),
}

PseudoCount = Annotated[float, Field(ge=1e-6, le=1e9)]


class PrintedConfig(Section):
    price_lr: float = Field(default=5e-5, gt=0)
    """The step size of μ. The four defaults are the Qwen3-4B row of the paper's Table 2."""
    slope_lr: float = Field(default=5e-5, gt=0)
    """The step size of θ."""
    initial_price: float = Field(default=1e-6, ge=0)
    """μ in the first epoch."""
    initial_slope: float = Field(default=1e-7, gt=0)
    """θ in the first epoch."""


class RoundsConfig(Section):
    count: int | None = Field(default=None, ge=1)
    """T, the number of rounds. `null` makes the average round one batch, or half the pool if that is less."""
    max_groups: int | None = Field(default=None, ge=1)
    """C, the most groups in a round. `null` is 66/64 of the average round, rounded up."""
    curvature: float = Field(default=1.0, ge=1e-9, le=1e6)
    """λ. Lower values put more of the budget on the most informative prompts."""


class LearnedConfig(Section):
    prior: Literal["features", "shared", "fixed"] = "features"
    """Predict each prompt's prior from the model's hidden state, fit one for all, or take `allocator.prior`."""
    pooling: Literal["last", "mean", "both"] = "last"
    """The hidden state at the prompt's last token, the mean over its tokens, or the two side by side."""
    depth: float = Field(default=1.0, gt=0, le=1)
    """The layer that is read, as a share of the model's depth."""
    sharpness: float = Field(default=2.0, ge=0, le=16)
    """A prompt's chance of being drawn grows as q to this power. 0 draws uniformly."""
    hardness: float = Field(default=0.0, ge=0, le=16)
    """It also grows as the prompt's expected share of failures to this power, since a rare success teaches most."""
    floor: float = Field(default=0.05, ge=0, le=1)
    """No prompt's chance falls below this share of an even chance, so a wrong prior gets corrected."""
    half_life: float = Field(default=60.0, gt=0)
    """The batches after which an outcome counts half."""


class AllocatorConfig(Section):
    name: str = "cero"
    """`cero`, `cero_learned`, `cero_printed`, `cero_rounds`, `uniform`, `dapo`, `knapsack`, or your own as
    `module:Class`."""
    epochs: int = Field(default=10, ge=1, le=1_000_000)
    """K. The budget is K × prompts × N rollouts."""
    budget: int | None = Field(default=None, ge=2, le=10**15)
    """The rollouts in all, in place of K × prompts × N. K is then as many epochs as that takes."""
    rollouts_per_prompt: int = Field(default=8, ge=2, le=65_536)
    """N: rollouts a prompt an epoch, on average."""
    max_rollouts: int = Field(default=16, ge=2, le=65_536)
    """Nmax: the size of a group in `cero` and `cero_printed`, and the cap on your own rule's groups."""
    group_size: int | None = Field(default=None, ge=1, le=65_536)
    """The size of a group in `uniform`, `dapo` and `cero_rounds`, where `null` is N, and in `cero_learned`,
    where it is 1. The budget stays the same."""
    passes_in_pairs: int = Field(default=0, ge=0)
    """`uniform` and `dapo` have groups of 2 in this many first passes over the prompts. Under `reuse.auto` the default
    for `uniform` is 2."""
    eta: float = Field(default=0.001, ge=1e-9, le=1e6)
    """η in the utility 1 − exp(−η·q·n) of `cero` and `cero_printed`. Higher values spread rollouts wider."""
    prior: tuple[PseudoCount, PseudoCount] = (1.0, 1.0)
    """The Beta prior on a pass rate, as (successes, failures), for the CERO rules and the `posterior` baseline."""
    ageing: bool = True
    """`cero` fades its evidence by as much as the pass rates are seen to move, and comes back to every prompt. `false`
    is the paper's rule, whose counts never fade."""
    forgetting: float = Field(default=1.0, gt=0, le=1)
    """ρ: each epoch the CERO rules keep this fixed share of their evidence, whether or not the pass rates move."""
    warm_start: str | None = Field(default=None, min_length=1)
    """An earlier run's folder or `prompts.parquet`, whose posteriors this run starts from."""
    warm_start_rollouts: float = Field(default=16.0, gt=0, le=1e15)
    """A `data.pass_rate_column` value counts as this many rollouts, an earlier run as at most this many."""
    dapo_patience: int = Field(default=10, ge=1)
    """`dapo` gives up after this many batches' worth of rollouts in a row without a group to train on."""
    learned: LearnedConfig = LearnedConfig()
    printed: PrintedConfig = PrintedConfig()
    rounds: RoundsConfig = RoundsConfig()
    options: dict[str, Any] = Field(default={})
    """Keyword arguments for the `prepare` method of your own rule."""

    @property
    def is_custom(self) -> bool:
        return ":" in self.name

    @property
    def even_group_size(self) -> int:
        """In the rules that compare a rollout with its group, and give all groups one size."""
        return self.group_size or self.rollouts_per_prompt

    @property
    def has_groups_of_one(self) -> bool:
        return self.name == LEARNED and self.group_size in (None, 1)

    @field_validator("name")
    @classmethod
    def _name_is_known(cls, name: str) -> str:
        known = CERO_RULES + BASELINES
        if name in known or ":" in name:
            return name
        nearest = ["uniform"] if name.lower() == "grpo" else get_close_matches(name.lower(), known, n=1)
        hint = f" Did you mean {nearest[0]}?" if nearest else ""
        raise ValueError(f"no allocator is named {name!r}.{hint} Use {', '.join(known)}, or module:Class")

    @model_validator(mode="after")
    def _groups_can_spend_the_budget(self) -> Self:
        average = self.rollouts_per_prompt
        if (self.is_custom or self.name in ("cero", "cero_printed")) and average > self.max_rollouts:
            raise ValueError(
                f"rollouts_per_prompt ({average}) is above max_rollouts ({self.max_rollouts}), "
                "so the budget could not be spent. Raise max_rollouts"
            )
        if self.group_size == 1 and self.name != LEARNED:
            raise ValueError(f"only {LEARNED} can learn from groups of one. Set group_size to at least 2")
        if self.name == "knapsack" and average > KNAPSACK_LARGEST_GROUP:
            raise ValueError(f"knapsack needs a rollouts_per_prompt of at most {KNAPSACK_LARGEST_GROUP}")
        return self

    @model_validator(mode="after")
    def _rule_reads_its_settings(self) -> Self:
        for key, readers in READERS.items():
            if self.name not in readers and getattr(self, key) != type(self).model_fields[key].default:
                fix = (
                    "Set max_rollouts instead" if (key, self.name) == ("group_size", "cero") else "Remove it"
                )
                raise ValueError(f"{key} is for {', '.join(readers)}; {self.name} would ignore it. {fix}")
        if self.options and not self.is_custom:
            raise ValueError(f"options is for your own allocator; {self.name} would ignore it. Remove it")
        if self.warm_start and self.name in BASELINES:
            raise ValueError(f"warm_start is for the CERO rules; {self.name} would ignore it. Set it to null")
        return self
