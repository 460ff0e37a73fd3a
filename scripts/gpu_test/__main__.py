"""Checks CERO on one GPU, with no download, and writes one file of what it found."""

import argparse
import json
import platform
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from cero.config import load_config
from cero.distributed.launch import prepare_environment
from cero.distributed.world import World, join_world
from cero.training.preflight.memory import GIB, RUNTIME_GIB, estimate_memory
from scripts.gpu_test.kernels import kernel_errors, tolerance_of
from scripts.gpu_test.shapes import QWEN3_4B, random_source
from scripts.gpu_test.steps import ANY_GAP, take_steps

PACKAGES = ("cero-rl", "torch", "transformers", "deepspeed", "vllm")
VLLM_SECONDS = 300
Finding = dict[str, Any]  # with "passed", or with "skipped" and the reason


def check_kernels(world: World) -> Finding:
    with tempfile.TemporaryDirectory() as scratch:
        errors = dict(kernel_errors(Path(scratch), world))
    passed = all(error < tolerance_of(case) for case, own in errors.items() for error in own.values())
    return {"passed": passed, "errors": errors}


def check_a_step(world: World) -> Finding:
    """At the 4B model's shapes, with as many of its layers as this GPU holds by the estimate."""
    config = load_config("qwen3_4b.yaml", [ANY_GAP])
    free = torch.cuda.mem_get_info()[0] / GIB
    for layers in range(QWEN3_4B["num_hidden_layers"], 0, -1):
        source = random_source(config.model.path, num_hidden_layers=layers)
        if (
            estimate_memory(config, source.config, 1, free, config.learner.micro_batch_tokens).update_peak
            < free
        ):
            break
    else:
        return {"skipped": f"{free:.0f} GiB are free, which is too little for one layer and the head"}
    steps = take_steps(config, source, world)
    passed = steps.reserved < steps.estimated_peak + RUNTIME_GIB and steps.estimated_peak < 1.15 * steps.peak
    return {"passed": passed, "layers": layers, **asdict(steps)}


def check_vllm(_world: World) -> Finding:
    """In a process of its own, as a run has."""
    if not find_spec("vllm"):
        return {"skipped": "vLLM is not installed"}
    command = [sys.executable, "-m", "cero", "doctor"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=VLLM_SECONDS)
    return {"passed": done.returncode == 0, "output": done.stdout + done.stderr}


CHECKS = {"vllm": check_vllm, "kernels": check_kernels, "step": check_a_step}


def run_checks(checks: dict[str, Callable[[World], Finding]], world: World, output: Path) -> bool:
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    report: dict[str, Any] = {
        "gpu": torch.cuda.get_device_properties(0).name,
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in PACKAGES},
    }
    for name, check in checks.items():
        began = time.perf_counter()
        try:
            found = check(world)
        except Exception:  # noqa: BLE001 (it is reported, and the later checks may still work)
            found = {"passed": False, "error": traceback.format_exc()}
        report[name] = found | {"whole_seconds": time.perf_counter() - began}
        output.write_text(json.dumps(report, indent=1).replace(str(Path.home()), "~"))
        verdict = f"skipped, since {found['skipped']}" if "skipped" in found else "passed"
        print(f"{name}: {verdict if found.get('passed', True) else 'FAILED'}", flush=True)
    print(f"Not checked: several GPUs, and CUDA graphs at a real model's size. Please send us {output}.")
    return all(report[name].get("passed", True) for name in checks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu-test.json"))
    output = parser.parse_args().output
    if not torch.cuda.is_available():
        sys.exit("torch sees no GPU. Check nvidia-smi, and that torch is a build for CUDA.")
    prepare_environment()
    sys.exit(not run_checks(CHECKS, join_world(timeout_minutes=5), output))


if __name__ == "__main__":
    main()
