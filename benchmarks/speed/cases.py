"""The work that is timed, as overrides of demo.yaml. Both trainers read the same resolved config."""

from dataclasses import dataclass
from pathlib import Path

from transformers import GenerationConfig

from cero.config.learner import ModelConfig
from cero.models.source import open_model

LONG_TOKENS = 256
UNUSED_TOKEN = "<jupyter_script>"
COMMON = (
    "allocator.name=uniform",
    "model.dtype=float32",
    "rollout.engine=vllm",
    "optimizer.warmup_steps=0",
    "eval.sets=[]",
    "checkpoint.every_steps=null",
)
NO_SKIPPING = ("reward.function=benchmarks.speed.rewards:scattered", "reward.success_threshold=0.5")


@dataclass(frozen=True)
class Case:
    name: str
    steps: int
    overrides: tuple[str, ...]
    trl_micro_batches: tuple[int, ...] = ()  # the sizes that TRL's fastest is chosen from
    module: str = "cero"


def short_case() -> Case:
    return Case("short", 4, COMMON, (8, 16, 32))


def long_case(scratch: Path) -> Case:
    return Case("long", 2, _fixed_length(scratch, rollouts=16, tokens=LONG_TOKENS), (2, 4, 8))


def tail_case(scratch: Path, carry_over: bool) -> Case:
    """Run through `benchmarks.speed.tail`, which gives its responses their lengths."""
    settings = (*_fixed_length(scratch, rollouts=16, tokens=128), "allocator.group_size=2")
    return Case(
        f"tail-{carry_over}",
        8,
        (*settings, f"rollout.carry_over={str(carry_over).lower()}"),
        module="benchmarks.speed.tail",
    )


def scaling_case(scratch: Path, rollouts: int) -> Case:
    return Case(f"batch-{rollouts}", 2, _fixed_length(scratch, rollouts=rollouts, tokens=24))


def _fixed_length(scratch: Path, rollouts: int, tokens: int) -> tuple[str, ...]:
    return (
        *COMMON,
        *NO_SKIPPING,
        f"model.path={_model_that_never_stops(scratch / 'endless')}",
        f"trainer.batch_rollouts={rollouts}",
        f"rollout.max_new_tokens={tokens}",
        "rollout.cpu_kv_cache_gib=0.25",
        "learner.micro_batch_tokens=640",
    )


def _model_that_never_stops(folder: Path) -> Path:
    """The same weights with another end token, so that every response runs to the limit in both trainers."""
    if not folder.exists():
        source = open_model(ModelConfig(path="builtin:smollm2", dtype="float32"))
        model, tokenizer = source.load(), source.tokenizer
        # The token that ends a turn would stop a response too. With a full stop before it, the template has none.
        tokenizer.chat_template = tokenizer.chat_template.replace("'<|im_end|>'", "'.<|im_end|>'")
        tokenizer.eos_token = UNUSED_TOKEN
        model.config.eos_token_id = tokenizer.eos_token_id
        model.generation_config = GenerationConfig(eos_token_id=tokenizer.eos_token_id)
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    return folder
