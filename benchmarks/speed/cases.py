"""The work that is timed, as overrides of a demo. Both trainers read the same resolved config."""

from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

from transformers import GenerationConfig

from cero.config.learner import ModelConfig
from cero.models.names import ON_THE_HUB
from cero.models.source import open_model

LONG_TOKENS, TURN_TOKENS, TURNS = 256, 24, 3
SEEING = "HuggingFaceTB/SmolVLM-256M-Instruct"
UNUSED_TOKEN = "<jupyter_script>"
COMMON = (
    "allocator.name=uniform",
    "rollout.engine=vllm",
    "rollout.cpu_compile=true",
    "optimizer.warmup_steps=0",
    "eval.sets=[]",
    "checkpoint.every_steps=null",
)
UNCOMPILED = "rollout.cpu_compile=false"
INSTANT = "environment.tools=[benchmarks.speed.lookups:fast]"
NO_SKIPPING = ("reward.function=benchmarks.speed.rewards:scattered", "reward.success_threshold=0.5")


@dataclass(frozen=True)
class Case:
    name: str
    steps: int
    overrides: tuple[str, ...]
    trl_micro_batches: tuple[int, ...] = ()  # the sizes that TRL's fastest is chosen from
    log_normal: bool = False  # whether responses end at lengths from `benchmarks.speed.tail`
    episodes: bool = False  # whether every turn is read as a call, by `benchmarks.speed.tools`
    dtype: str = "float32"
    config: str = "demo.yaml"

    @property
    def wrapper(self) -> str | None:
        return (
            "benchmarks.speed.tail"
            if self.log_normal
            else "benchmarks.speed.tools"
            if self.episodes
            else None
        )

    def varied(self, name: str, *overrides: str) -> "Case":
        return replace(self, name=f"{self.name}-{name}", overrides=(*self.overrides, *overrides))

    @property
    def settings(self) -> list[str]:
        return [*self.overrides, f"model.dtype={self.dtype}", f"trainer.max_steps={self.steps}"]


def download_model(path: str = ON_THE_HUB) -> None:
    """The timed runs are offline."""
    open_model(ModelConfig(path=path)).load()


def short_case() -> Case:
    return Case("short", 4, COMMON, (8, 16, 32))


def long_case(scratch: Path) -> Case:
    one_response = "learner.micro_batch_tokens=320"
    return Case("long", 2, (*fixed_length(scratch, rollouts=16, tokens=LONG_TOKENS), one_response), (2, 4, 8))


def tail_case(scratch: Path) -> Case:
    settings = (
        "allocator.group_size=2",
        "rollout.carry_over=true",
        "rollout.in_flight=1.5",
        "learner.micro_batch_tokens=640",
    )
    return Case(
        "tail", 8, (*fixed_length(scratch, rollouts=16, tokens=128), *settings), (2, 4, 8), log_normal=True
    )


def tools_case(scratch: Path) -> Case:
    return _episodes("tools", "environment.tools=[benchmarks.speed.lookups:slow]", scratch)


def vision_case(scratch: Path) -> Case:
    """Answers of their own length vary too much over so few rollouts, so each runs to the demo's limit."""
    settings = (*COMMON, UNCOMPILED, *NO_SKIPPING, "trainer.batch_rollouts=16", "allocator.group_size=8")
    model = _model_that_never_stops(scratch / "endless-seeing", SEEING)
    return Case("vision", 3, (*settings, f"model.path={model}"), (2, 4, 8), config="demo_vision.yaml")


def agent_cases(scratch: Path) -> dict[str, Case]:
    """Compiling would take longer than all the steps."""
    players = {
        "agent": "environment.agent=benchmarks.speed.lookup_agent:solve",
        "built_in": "environment.tools=[benchmarks.speed.lookups:look]",
    }
    return {
        name: _episodes(name, player, scratch).varied("uncompiled", UNCOMPILED)
        for name, player in players.items()
    }


def _episodes(name: str, player: str, scratch: Path) -> Case:
    tokenizer = open_model(ModelConfig(path=ON_THE_HUB)).tokenizer
    templates = Path(str(metadata.distribution("trl").locate_file("trl/chat_templates")))
    tokenizer.chat_template = (templates / "qwen2_5.jinja").read_text()  # its own has no tools
    tokenizer.save_pretrained(scratch / "with-tools")
    settings = (
        f"model.tokenizer={scratch / 'with-tools'}",
        player,
        f"environment.max_turns={TURNS}",
        f"environment.max_turn_tokens={TURN_TOKENS}",
        "rollout.max_new_tokens=256",
        "trainer.batch_rollouts=16",
        "learner.micro_batch_tokens=1280",
    )
    return Case(name, 2, (*COMMON, *NO_SKIPPING, *settings), (1, 2, 4), episodes=True)


def scaling_case(scratch: Path, rollouts: int) -> Case:
    return Case(f"batch-{rollouts}", 2, (*fixed_length(scratch, rollouts=rollouts, tokens=24), UNCOMPILED))


def fixed_length(scratch: Path, rollouts: int, tokens: int) -> tuple[str, ...]:
    return (
        *COMMON,
        *NO_SKIPPING,
        f"model.path={_model_that_never_stops(scratch / 'endless')}",
        f"trainer.batch_rollouts={rollouts}",
        f"rollout.max_new_tokens={tokens}",
    )


def _model_that_never_stops(folder: Path, path: str = ON_THE_HUB) -> Path:
    """The same weights with another end token, so that every response runs to the limit in both trainers."""
    if not folder.exists():
        source = open_model(ModelConfig(path=path, dtype="float32"))
        model, tokenizer = source.load(), source.tokenizer
        # The token that ends a turn would stop a response too. With a full stop before it, the template has none.
        tokenizer.chat_template = tokenizer.chat_template.replace(
            tokenizer.eos_token, f".{tokenizer.eos_token}"
        )
        tokenizer.eos_token = UNUSED_TOKEN
        model.config.get_text_config().eos_token_id = tokenizer.eos_token_id
        model.generation_config = GenerationConfig(eos_token_id=tokenizer.eos_token_id)
        model.save_pretrained(folder)
        source.save_processor(folder)
    return folder
