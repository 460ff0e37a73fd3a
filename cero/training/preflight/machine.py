"""Trying each part of the stack on this machine's devices, with the tiny model."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import torch
import torch.distributed as dist

from cero.batch.weighing import for_rewards
from cero.config import Config, load_config
from cero.console import divert_output
from cero.distributed.world import World
from cero.errors import TrainingError, UserError
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.records import Group, GroupRequest, Sampling, Verdict
from cero.rollout.engine import choose_engine, start_engine
from cero.training.preflight.agreement import require_agreement

SAMPLING = Sampling(max_new_tokens=6, temperature=2.0)  # hot, so that no log-prob is stuck at 0
# Many prompts in a step, so that some rewards differ and the optimizer has a state to lose.
SMALL = (
    "eval.sets=[]",
    "allocator={name: uniform, group_size: 4}",
    "trainer.batch_rollouts=128",
    f"rollout.temperature={SAMPLING.temperature}",
    "optimizer.warmup_steps=0",
    "optimizer.lr=1e-3",
)
Checks = dict[str, tuple[Callable[[World, Path], str], str]]  # by name: the check, and its fix


def devices(world: World, _folder: Path) -> str:
    if world.device.type != "cuda":
        if shutil.which("nvidia-smi"):
            return "no GPU is visible to torch, although nvidia-smi is installed; the CPU is used"
        return "no GPU, so the CPU is used"
    card = torch.cuda.get_device_properties(world.device)
    if card.major < 8:
        raise TrainingError(
            f"{card.name} has no bfloat16 or FlashAttention. Use an A100 or later, or model.dtype=float32."
        )
    return f"{card.name}, {card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"


def collectives(world: World, _folder: Path) -> str:
    values = torch.full((1 << 20,), world.rank + 1.0, device=world.device)
    dist.all_reduce(values)
    if not bool((values == world.size * (world.size + 1) / 2).all()) or world.gather(world.rank) != [
        *range(world.size)
    ]:
        raise TrainingError("a sum over the ranks came out wrong.")
    return f"{world.size} rank(s) over {dist.get_backend()}"


def update_and_sync(world: World, folder: Path) -> str:
    on_gpu = world.device.type == "cuda"
    # On a GPU, the type and the graphs that real runs use.
    like_real_runs = ("model.dtype=bfloat16", "rollout.cuda_graphs=true") if on_gpu else ()
    config = small_config(folder, *like_real_runs)
    source = open_model(config.model)
    prompt = source.tokenizer("What is 57 + 68?<|answer|>")["input_ids"]
    name = choose_engine(config.rollout, source, world.size)
    with (
        closing(start_engine(name, config.rollout, source, world.device, 64)) as engine,
        closing(Learner(config, source, world)) as learner,
    ):
        engine.wake(learner.named_weights())
        require_agreement(engine, learner, prompt, SAMPLING)
        [(_, rollouts)] = engine.generate([GroupRequest.of_tokens(prompt, 16, config.seed)], SAMPLING)
        awake = _free_bytes(world)
        engine.sleep()
        if on_gpu and name == "vllm" and _free_bytes(world) <= awake:
            raise TrainingError("vLLM gave no memory back when it slept.")
        before = learner.logprobs(prompt, rollouts)
        failures = Group(prompt, rollouts, [Verdict(0, False)] * 16, advantages=[-1.0] * 16)
        learner.learn(for_rewards([failures], config, config.optimizer.lr))
        if (moved := float(abs(learner.logprobs(prompt, rollouts) - before).mean())) < 0.01:
            raise TrainingError("an update left the model as it was.")
        engine.wake(learner.named_weights())
        gap = require_agreement(engine, learner, prompt, SAMPLING)
    graphs = ", with CUDA graphs" if on_gpu and name == "vllm" else ""
    return f"an update moved the log-probs by {moved:.2g}, and {name} then agreed to {gap:.1g}{graphs}"


MACHINE_CHECKS: Checks = {
    "Driver and devices": (devices, "See nvidia-smi, and the prerequisites in docs/guides/gpus.md."),
    "Collectives": (
        collectives,
        "Run again with NCCL_DEBUG=INFO. Try NCCL_P2P_DISABLE=1; in Docker, add --ipc=host.",
    ),
    "Sleep, update, wake and sync": (
        update_and_sync,
        "Reinstall the pinned versions with scripts/install.sh, free the GPUs, and unset PYTORCH_CUDA_ALLOC_CONF. "
        "If the log blames compiling or a CUDA graph, train with rollout.cuda_graphs=false.",
    ),
}


def run_checks(checks: Checks, world: World) -> int:
    """Prints a line a check, and returns the exit code. Every rank calls this."""
    folder = Path(world.on_main(lambda: tempfile.mkdtemp(prefix="cero-doctor-")))
    log, failed = folder / f"rank{world.rank}.log", False
    for name, (check, fix) in checks.items():
        try:
            with divert_output(log):
                found = check(world, folder)
        except (TrainingError, UserError) as error:
            failed, report = True, f"FAILED  {name}: {error}\n        {fix} The logs are in {folder}."
            if world.size > 1:  # the other ranks may be waiting for this one
                raise TrainingError(report) from error
            print(report, flush=True)
        else:
            if world.is_main:
                print(f"ok      {name}: {found}", flush=True)
    world.gather(None)
    if world.is_main and not failed:
        shutil.rmtree(folder)
    return int(failed)


def small_config(folder: Path, *overrides: str) -> Config:
    return load_config("tiny.yaml", [f"output_dir={folder}", *SMALL, *overrides])


def _free_bytes(world: World) -> int:
    return torch.cuda.mem_get_info(world.device)[0] if world.device.type == "cuda" else 0
