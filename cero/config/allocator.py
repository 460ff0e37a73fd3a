"""The `allocator` section."""

from pydantic import Field

from cero.config.section import Section


class AllocatorConfig(Section):
    name: str = "cero"
    """The rule."""
    epochs: int = Field(10, ge=1)
    """K. The budget is K × prompts × N rollouts."""
    rollouts_per_prompt: int = Field(8, ge=2)
    """N: rollouts a prompt an epoch, on average."""
    max_rollouts: int = Field(16, ge=2)
    """Nmax: the largest group of the CERO rules."""
    eta: float = Field(0.001, gt=0)
    """η in the utility 1 − exp(−η·q·n)."""
    prior: tuple[float, float] = (1.0, 1.0)
    """The Beta prior (a, b)."""
    forgetting: float = Field(1.0, gt=0, le=1)
    """ρ: each epoch the posterior keeps this share of its evidence."""
    warm_start: str | None = None
    """An earlier run's folder or `prompts.parquet`."""
