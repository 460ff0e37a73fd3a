"""Whether a run fits on the devices and the disk that were found.

What is certain not to fit is refused. What only the estimate speaks against gets a warning.
"""

import math
import os
import shutil
from pathlib import Path

import psutil
import torch

from cero.batch.store import RESPONSE_TOKEN_BYTES
from cero.config import Config
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import CHECKPOINTS, FINAL, IDENTITY, RunFolder
from cero.runs.retention import PINNED
from cero.training.preflight.gpu_fit import GpuFit
from cero.training.preflight.memory import (
    GIB,
    count_parameters,
    offloaded_gib,
)

RANK_GIB = 16  # an allowance for all else that a rank keeps on the host
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def require_memory(
    config: Config,
    source: ModelSource,
    context: int,
    ranks: int,
    device: torch.device,
    teacher: ModelSource | None,
) -> None:
    if device.type == "cuda":
        size = torch.cuda.get_device_properties(device).total_memory / GIB
        fit = GpuFit(config, source, ranks, size, context, teacher)
        fit.require_room_for_the_state()
        fit.warn()
        _require_host_memory(offloaded_gib(config, source.whole_config, ranks), ranks)
        return
    parameters, trained = count_parameters(config, source.whole_config)
    needed, size = (
        2 * source.dtype.itemsize * parameters + 12 * trained / ranks,
        psutil.virtual_memory().total,
    )
    if teacher:
        shards = ranks if config.learner.zero_stage == 3 else 1
        needed += teacher.dtype.itemsize * teacher.outline().num_parameters() / shards
    if needed > size + psutil.swap_memory().total:
        raise UserError(
            f"there is no GPU, and the weights and optimizer alone take {needed / GIB:.0f} of this machine's "
            f"{size / GIB:.0f} GiB. Use GPUs, a smaller model or lora.rank."
        )


def _require_host_memory(offloaded: float, ranks: int) -> None:
    by_node = math.ceil(ranks / int(os.environ.get("SLURM_STEP_NUM_NODES", 1)))
    here = int(os.environ.get("LOCAL_WORLD_SIZE", min(by_node, torch.cuda.device_count())))
    if (limit := _host_limit(here) / GIB) < here * offloaded:
        raise UserError(
            f"learner.offload_optimizer needs {here * offloaded:.0f} GiB of this node's memory, and the job may use "
            f"{limit:.0f}. Use more nodes, or ask for more: under Slurm, --mem-per-gpu={offloaded + RANK_GIB:.0f}G."
        )


def _host_limit(gpus: int) -> float:
    """In bytes: the least of the machine's, the container's and Slurm's, which counts in MiB."""
    limits = [psutil.virtual_memory().total]
    if CONTAINER_LIMIT.exists() and (text := CONTAINER_LIMIT.read_text().strip()).isdigit():
        limits.append(int(text))
    counts = {"NODE": 1, "GPU": gpus, "CPU": int(os.environ.get("SLURM_CPUS_ON_NODE", 0))}
    for unit, count in counts.items():
        if count and (mib := int(os.environ.get(f"SLURM_MEM_PER_{unit}", 0))):
            limits.append(count * mib * 2**20)
    return min(limits)


def require_disk(
    config: Config, source: ModelSource, folder: RunFolder, budget: int, sft_steps: int = 0
) -> None:
    parameters, trained = count_parameters(config, source.whole_config)
    one, final = trained * (14 if source.dtype == torch.bfloat16 else 12), parameters * source.dtype.itemsize
    final *= 1 + config.refers_to_its_own_model
    top_tokens = config.teacher.top_tokens if config.teacher.path and config.updates_under_the_teacher else 0
    if config.reuse.updates or top_tokens:
        rollout_bytes = RESPONSE_TOKEN_BYTES * (1 + top_tokens) * config.longest_rollout
        one += int(min(config.reuse.memory_mib * 2**20, budget * rollout_bytes))
    settings = config.checkpoint
    steps = config.expected_steps(budget) + sft_steps
    saves = math.ceil(steps / (settings.every_steps or steps))
    # A new checkpoint is whole before the oldest goes.
    at_once = min(saves, settings.keep + 1) + bool(settings.keep_best)
    pinned = (folder.read_json(IDENTITY) or {}).get(PINNED, ())
    replaced = [path for path in list_checkpoints(folder / CHECKPOINTS) if path.name not in pinned]
    held = sum(
        file.stat().st_size
        for path in (*replaced, folder / FINAL)
        for file in path.rglob("*")
        if file.is_file()
    )
    disk = shutil.disk_usage(
        next(
            path
            for path in (folder / CHECKPOINTS, *(folder / CHECKPOINTS).absolute().parents)
            if path.exists()
        )
    )
    needed = max(at_once * one + final - held, one)
    if disk.total and needed > disk.free:  # some network file systems report no size at all
        raise UserError(
            f"the disk of {folder.path} has {_gigabytes(disk.free)} free, and the run needs {_gigabytes(needed)}: "
            f"{at_once} checkpoint(s) of {_gigabytes(one)} at once, and the final model. Free some space, lower "
            "checkpoint.keep, or set another output_dir."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


def describe_passes(source: ModelSource) -> str:
    path = "packed sequences with shared prompts" if source.packs else "the model's own forward pass"
    return f"The learner uses {path} for this {source.whole_config.model_type} model."
