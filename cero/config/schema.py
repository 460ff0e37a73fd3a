"""The typed schema of a run's config."""

from typing import Annotated, Literal

from pydantic import Field

from cero.config.allocator import AllocatorConfig
from cero.config.data import DataConfig
from cero.config.reward import RewardConfig
from cero.config.section import Section

Fraction = Annotated[float, Field(ge=0, lt=1)]


class ModelConfig(Section):
    path: str = Field(min_length=1)
    """A Hugging Face folder or hub id, or `builtin:tiny` or `builtin:smollm2`."""
    dtype: Literal["auto", "float32", "bfloat16"] = "auto"
    """`auto` is bfloat16 with float32 master weights on GPUs, and float32 on CPU."""


class RolloutConfig(Section):
    engine: Literal["auto", "vllm", "transformers"] = "auto"
    """`auto` takes vLLM where it is installed, and says so where it is not."""
    max_new_tokens: int = Field(default=1024, ge=1)
    """The longest response."""
    temperature: float = Field(default=1.0, ge=0.01, le=2)
    """Used by the sampler and the learner alike. Training has no top-p or top-k: they bias the ratio."""
    tensor_parallel: int = Field(default=1, ge=1)
    """Ranks that share one vLLM model. It must divide the number of ranks."""
    gpu_memory_utilization: float = Field(default=0.5, gt=0, lt=1)
    """The share of each GPU that vLLM takes while awake, for its weights and KV cache."""
    cpu_kv_cache_gib: float = Field(default=1.0, gt=0)
    """vLLM's KV cache on CPU."""
    max_concurrent: int = Field(default=256, ge=1)
    """The most sequences that an engine decodes at once."""
    cuda_graphs: bool = True
    """Compile vLLM's model and capture CUDA graphs. CPU runs are always eager."""
    sync_bucket_mib: int = Field(default=512, ge=1)
    """Weights go to the sampler in buckets of at most this size, or one tensor if that is larger."""


class LossConfig(Section):
    aggregation: Literal["token_mean", "sequence_mean"] = "token_mean"
    """Average over the mini-batch's tokens, or within each response and then over responses."""
    clip_low: float = Field(default=0.2, gt=0, lt=1)
    """The ratio is clipped below at 1 − this."""
    clip_high: float = Field(default=0.28, gt=0)
    """The ratio is clipped above at 1 + this."""
    kl_coefficient: float = Field(default=0.0, ge=0)
    """The weight of the KL to the starting model. Above 0 a reference model is loaded."""
    normalize_std: bool = True
    """Divide advantages by the group's standard deviation."""
    importance_cap: float | None = Field(default=2.0, ge=1)
    """The cap on each token's learner-to-sampler probability ratio. `null` turns the weights off."""


class OptimizerConfig(Section):
    lr: float = Field(default=1e-6, gt=0)
    """AdamW's learning rate, constant after warm-up."""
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
    zero_stage: int = Field(default=2, ge=1, le=3)
    """DeepSpeed's ZeRO stage. A single float32 rank has nothing to shard, and skips ZeRO's copies."""
    offload_optimizer: bool = False
    """Keep the optimizer's state and master weights in host memory."""
    gradient_checkpointing: bool = False
    """Recompute activations in the backward pass."""


class TrainerConfig(Section):
    batch_rollouts: int = Field(default=2048, ge=2)
    """The policy is updated once the buffer holds this many rollouts, over all ranks."""
    max_steps: int | None = Field(default=None, ge=1)
    """Stop after this many steps, with budget left. Raise it and run again to go on."""
    max_logprob_gap: float | None = Field(default=None, gt=0)
    """The run stops past this `logprob_gap`. `null` is 0.001 in float32 and 0.05 in bfloat16."""
    timeout_minutes: float = Field(default=60.0, gt=0)
    """How long a rank waits for the others before it ends the job."""


class EvalConfig(Section):
    sets: list[str] = []
    """Benchmark names, files, hub ids or `arithmetic`. The long form is `name=source?split=test`."""
    samples: int = Field(default=16, ge=1)
    """k in avg@k."""
    every_steps: int | None = Field(default=None, ge=1)
    """Also evaluate this often. Evaluation always runs before and after training."""
    temperature: float = Field(default=1.0, ge=0, le=2)
    """0 is greedy."""
    top_p: float = Field(default=1.0, gt=0, le=1)
    """Nucleus sampling."""
    max_new_tokens: int | None = Field(default=None, ge=1)
    """`null` is `rollout.max_new_tokens`."""


class CheckpointConfig(Section):
    every_steps: int | None = Field(default=20, ge=1)
    """`null` saves only on a signal and at the end."""
    keep: int = Field(default=2, ge=1)
    """How many of the newest checkpoints stay. With 1, a damaged one has nothing to fall back on."""


class WandbConfig(Section):
    project: str | None = None
    """Log to this wandb project. With `null`, wandb is never imported."""
    entity: str | None = None
    """The wandb team or user."""
    name: str | None = None
    """`null` is the run folder's name."""


class Config(Section):
    output_dir: str = Field(min_length=1)
    """The run folder."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds the allocator and every rollout."""
    model: ModelConfig
    data: DataConfig = DataConfig()
    allocator: AllocatorConfig = AllocatorConfig()
    rollout: RolloutConfig = RolloutConfig()
    reward: RewardConfig = RewardConfig()
    loss: LossConfig = LossConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    learner: LearnerConfig = LearnerConfig()
    trainer: TrainerConfig = TrainerConfig()
    eval: EvalConfig = EvalConfig()
    checkpoint: CheckpointConfig = CheckpointConfig()
    wandb: WandbConfig = WandbConfig()

    @property
    def eval_new_tokens(self) -> int:
        return self.eval.max_new_tokens or self.rollout.max_new_tokens
