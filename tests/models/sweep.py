"""Tries every architecture that transformers and vLLM both know: `python -m tests.models.sweep [TYPE ...]`.

Each must pass every check, or be refused by name before any weights load. It goes on where it was truncated.
"""

import argparse
import gc
import importlib
import json
import multiprocessing
import os
import sys
import tempfile
import traceback
from pathlib import Path

from cero.garbage import loading_libraries

PAGE = Path(__file__).parents[2] / "docs/reference/models.md"
MARK = "<!-- The table below is written by `python -m tests.models.sweep --write`. -->\n"
MUST_PASS = {
    "gemma2",
    "gemma4",
    "gemma4_text",
    "falcon_mamba",
    "nemotron_h",
    "llama4",
    "llama4_text",
    "gpt_oss",
}
PATIENCE_SECONDS = 300
SLOW_TO_IMPORT = (
    "tests.models.trial",
    "tests.models.miniatures",
    "deepspeed",
    "compressed_tensors",
    "vllm.entrypoints.llm",
    "vllm.v1.worker.cpu_worker",
    "vllm.model_executor.models.llama",
    "vllm.model_executor.models.mixtral",
    "vllm.model_executor.models.transformers",
)


def architectures():
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES as names
    from vllm import ModelRegistry

    known = {name.lower().replace("forconditionalgeneration", "forcausallm") for name in ModelRegistry.models}
    return [
        model_type
        for model_type, name in names.items()
        if name.lower().replace("forconditionalgeneration", "forcausallm") in known
    ]


def learner_checks(model_type, folder, world):
    from cero.errors import UserError
    from tests.models import trial
    from tests.models.miniatures import save_miniature, save_outline

    save_outline(model_type, folder)
    try:
        trial.check_dry_run(folder)
    except UserError as error:
        if model_type not in str(error):
            raise
        return "refused"
    text_folder = save_miniature(model_type, folder)
    trial.check_gradient(folder, text_folder, world)
    trial.check_gradient(folder, text_folder, world, "lora.rank=4")
    trial.check_sync(folder, world, "float32", engine="transformers")
    return "ok"


def sync_in(dtype):
    def check(_model_type, folder, world):
        from tests.models import trial

        return trial.check_sync(folder, world, dtype)

    return check


STAGES = {"learner": learner_checks, "float32": sync_in("float32"), "bfloat16": sync_in("bfloat16")}


def failures(model_type, outcome):
    bad = ("FAILED", "refused") if model_type in MUST_PASS else "FAILED"
    return {name: result for name, result in outcome.items() if result.startswith(bad)}


def _in_a_child(stage, model_type, folder, log_path):
    from cero.distributed.world import join_world

    with log_path.open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
        try:
            result = STAGES[stage](model_type, folder, join_world(timeout_minutes=5))
        except Exception as error:  # noqa: BLE001 - it is the result
            traceback.print_exc()
            result = f"FAILED {type(error).__name__}: {error}"[:240]
    (folder / stage).write_text(result)


def _try(model_type, results):
    """Each stage has a process of its own, since a kernel may crash it."""
    if (path := results / f"{model_type}.json").exists():
        return json.loads(path.read_text())
    outcome = {}
    with tempfile.TemporaryDirectory() as name:
        for stage in STAGES:
            arguments = (stage, model_type, Path(name), results / f"{model_type}.{stage}.log")
            child = multiprocessing.get_context("fork").Process(target=_in_a_child, args=arguments)
            child.start()
            child.join(PATIENCE_SECONDS)
            child.kill()
            child.join()
            found = Path(name) / stage
            outcome[stage] = found.read_text() if found.exists() else f"FAILED with status {child.exitcode}"
            if outcome[stage] == "refused":
                break
    if not failures(model_type, outcome):
        path.write_text(json.dumps(outcome))
    return outcome


def _import_once_for_all():
    os.environ["OMP_NUM_THREADS"] = "1"  # OpenMP's threads do not survive a fork
    importlib.import_module("tests.conftest")
    importlib.import_module("cero.distributed.launch").prepare_environment()
    os.environ.update(CUDA_VISIBLE_DEVICES="", DS_ACCELERATOR="cpu", VLLM_ENABLE_V1_MULTIPROCESSING="0")
    with loading_libraries():
        for name in SLOW_TO_IMPORT:
            importlib.import_module(name)
    importlib.import_module("vllm.platforms").current_platform.register_triton_kernel_overrides()
    gc.collect = lambda *_: 0  # a third of the time, in processes that are about to end


def table(outcomes):
    rows = {}
    for model_type, outcome in outcomes.items():
        engines = [f"`{outcome[dtype]}`" for dtype in ("bfloat16", "float32") if dtype in outcome]
        rows.setdefault(" | ".join(engines or ["refused"] * 2), []).append(f"`{model_type}`")
    lines = [
        f"| {engines} | {', '.join(rows[engines])} |\n"
        for engines in sorted(rows, key=lambda k: -len(rows[k]))
    ]
    return "".join(["\n| Sampler in bfloat16 | In float32 | `model_type` |\n| --- | --- | --- |\n", *lines])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*")
    parser.add_argument("--output", type=Path, default=Path("runs/model_sweep"))
    parser.add_argument("--write", action="store_true", help="put the table into docs/reference/models.md")
    args = parser.parse_args()
    if args.write and args.types:
        parser.error("--write needs every architecture")
    args.output.mkdir(parents=True, exist_ok=True)
    _import_once_for_all()
    outcomes, failed = {}, False
    for model_type in args.types or architectures():
        outcomes[model_type] = outcome = _try(model_type, args.output)
        failed |= bool(failures(model_type, outcome))
        print(f"{model_type}: {json.dumps(outcome)}", flush=True)
    if args.write and not failed:
        PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + table(outcomes))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
