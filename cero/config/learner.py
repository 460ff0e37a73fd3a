"""The sections that the learner reads: `model`, `lora`, `loss`, `reuse`, `optimizer` and `learner`."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from cero.config.section import Section

ALL_LINEAR = "all-linear"
Fraction = Annotated[float, Field(ge=0, lt=1)]


class ModelConfig(Section):
    path: str = Field(min_length=1)
    """A Hugging Face folder or hub id, a built-in model such as `builtin:tiny`, or a folder of peft adapters to go
    on training."""
    tokenizer: str | None = Field(default=None, min_length=1)
    """The tokenizer's folder or hub id. `null` is the model's own."""
    dtype: Literal["auto", "float32", "bfloat16"] = "auto"
    """`auto` is bfloat16 with float32 master weights on GPUs, and float32 on CPU."""
    images: bool | None = None
    """Whether a model that can see images is trained whole, or only its text model. `null` is true, except for Gemma 3
    and Qwen3.5 in a run that has neither an image nor an environment."""
    train_vision: bool = False
    """Also train the vision tower and its projector. Each update then encodes its images again."""
    image_processor: dict[str, JsonValue] = Field(default={})
    """Settings of the model's image processor, such as `{do_image_splitting: false}`. `final/` keeps them."""
    image_cache_mib: float = Field(default=4096.0, ge=0)
    """The most host memory that each rank keeps the vision tower's features in."""


class LoraConfig(Section):
    rank: int | None = Field(default=None, ge=1, le=4096)
    """Train low-rank adapters of this rank, and leave the model's own weights frozen. `null` trains them all."""
    alpha: float | None = Field(default=None, gt=0)
    """An adapter's output is scaled by this over the rank. `null` is twice the rank."""
    targets: list[str] = Field(default=[ALL_LINEAR], min_length=1)
    """The linear layers that get an adapter, such as `q_proj`. The output head never does."""
    start_from: str | None = Field(default=None, min_length=1)
    """The folder of the adapters' first weights. Giving that folder as `model.path` fills in this whole section."""

    @model_validator(mode="after")
    def _settings_need_a_rank(self) -> Self:
        if self.rank is None and (self.alpha is not None or self.start_from or self.targets != [ALL_LINEAR]):
            raise ValueError("alpha and targets do nothing without a rank. Set lora.rank, or reset them")
        return self


class LossConfig(Section):
    type: Literal["grpo", "dr_grpo", "gspo", "cispo"] = "grpo"
    """The objective. `dr_grpo` and `gspo` average in their own way, and `dr_grpo` never divides by a deviation."""
    aggregation: Literal["token_mean", "sequence_mean"] = "token_mean"
    """Average over the mini-batch's tokens, or within each response and then over responses."""
    baseline: Literal["group", "posterior", "batch"] = "group"
    """What a reward is measured against: its group's mean, the reward that the prompt's posterior expects, or the
    whole batch's mean. Under `cero_learned` the default is `posterior`."""
    posterior_scale: float = Field(default=1.0, ge=0, le=1)
    """Below 1, the `posterior` baseline lies only this share of the way up from a failure's reward, so that
    successes count for more and failures for less. It adds no bias. The other baselines ignore it."""
    confidence_penalty: float = Field(default=0.0, ge=0, le=1)
    """Under the `posterior` baseline, a wrong response loses this times the probability with which it was sampled.
    That keeps the policy from settling on one wrong answer. A batch never loses more than it has earned. The other
    baselines ignore it."""
    thin_below: float = Field(default=0.0, ge=0)
    """A rollout whose advantage is smaller is skipped at random, and weighted up when kept. The expected
    gradient stays the same, and the learner has less to do."""
    clip_low: float = Field(default=0.2, gt=0, lt=1)
    """The ratio is clipped below at 1 − this."""
    clip_high: float = Field(default=0.28, gt=0)
    """The ratio is clipped above at 1 + this."""
    kl_coefficient: float = Field(default=0.0, ge=0)
    """The weight of the KL to the starting model. Above 0 a reference model is loaded."""
    normalize_std: bool = True
    """Divide advantages by the group's standard deviation. The `posterior` baseline never does."""
    mask_truncated_completions: bool = False
    """Leave responses that were truncated out of the loss, as TRL does. Their rewards still count in baselines."""
    importance_cap: float | None = Field(default=2.0, ge=1)
    """The cap on each token's learner-to-sampler probability ratio, and on the ratio of a token with a negative
    advantage. `null` turns the first off, and caps the second at 3."""

    @property
    def divides_by_std(self) -> bool:
        return self.normalize_std and self.type != "dr_grpo"


class ReuseConfig(Section):
    auto: bool = False
    """Save rollouts with nothing else to set: reuse them under a scaled baseline while the prompts are new, then go on
    as plain GRPO, and halve the learning rate if the run starts to break. It changes the defaults of seven keys, which
    [training.md](training.md#reuse) lists."""
    updates: int = Field(default=0, ge=0, le=16)
    """Further updates a step, each on a batch of earlier rollouts. They cost no budget, only the learner's time.
    Under `auto` the default is 4."""
    memory_mib: float = Field(default=4096.0, gt=0)
    """The most that the kept rollouts take, on each rank and in a checkpoint."""


class OptimizerConfig(Section):
    lr: float = Field(default=1e-6, gt=0)
    """AdamW's learning rate at its peak."""
    schedule: Literal["constant", "linear", "cosine"] = "constant"
    """`linear` and `cosine` take the learning rate to 0 as the budget is spent."""
    betas: tuple[Fraction, Fraction] = (0.9, 0.999)
    """AdamW's betas."""
    eps: float = Field(default=1e-8, gt=0)
    """AdamW's epsilon."""
    weight_decay: float = Field(default=0.0, ge=0)
    """AdamW's weight decay."""
    warmup_steps: int = Field(default=0, ge=0)
    """Steps over which the learning rate rises linearly."""
    max_grad_norm: float = Field(default=1.0, ge=0)
    """Gradients are clipped to this norm. 0 turns clipping off."""


class LearnerConfig(Section):
    mini_batches: int = Field(default=1, ge=1)
    """Optimizer updates a batch. Groups are never split between them."""
    micro_batch_tokens: int = Field(default=16384, ge=1)
    """Tokens a rank packs into one forward pass. It sets memory, and never changes the gradient."""
    logit_chunk_tokens: int = Field(default=1024, ge=1)
    """Tokens whose full-vocabulary logits exist at one time."""
    sequence_parallel: int = Field(default=1, ge=1)
    """The ranks that share one micro-batch, each with `micro_batch_tokens` of it. It is for sequences that are too
    long for one GPU, and never changes the gradient."""
    zero_stage: int = Field(default=2, ge=1, le=3)
    """DeepSpeed's ZeRO stage. A single float32 rank has nothing to shard, and skips ZeRO's copies."""
    offload_optimizer: bool = False
    """Keep the optimizer's state and master weights in host memory."""
    gradient_checkpointing: bool = False
    """Recompute activations in the backward pass. Under LoRA the default is true."""
