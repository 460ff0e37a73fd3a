import re
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch

from cero.cli.main import train_main
from cero.config import load_config
from cero.errors import UserError
from cero.training.preflight.capacity import require_memory
from cero.training.preflight.dry_run import dry_run
from cero.training.preflight.gpu_fit import GpuFit
from cero.training.preflight.memory import estimate_memory
from scripts.gpu_test.shapes import random_source, shape_of

SET_UPS = [
    ("r1_distill_1_5b", 4, 1.78),
    ("qwen3_4b", 4, 4.02),
    ("qwen3_4b_instruct", 4, 4.02),
    ("qwen2_5_math_7b", 8, 7.62),
]
USABLE_GIB = 79  # of an 80 GB card


def estimate(name, gpus, *overrides):
    config = load_config(name, overrides)
    context = config.data.max_prompt_tokens + config.rollout.max_new_tokens
    return estimate_memory(config, shape_of(config.model.path), gpus, 80, context)


@pytest.mark.parametrize(("name", "gpus", "billions"), SET_UPS, ids=[row[0] for row in SET_UPS])
def test_the_papers_set_ups_fit(name, gpus, billions):
    memory = estimate(name, gpus)
    assert memory.parameters / 1e9 == pytest.approx(billions, abs=0.01)
    assert max(memory.update_peak, memory.generation_peak) < USABLE_GIB
    assert memory.kv_cache_tokens > 200_000


def test_7b_fits_on_one_gpu_only_with_offload():
    assert estimate("qwen2_5_math_7b", 1).update_peak > 140
    offloaded = estimate("qwen2_5_math_7b", 1, "learner.offload_optimizer=true")
    assert "master weights and Adam" not in offloaded.resident


def test_the_kv_cache_is_what_vllms_reserve_leaves_and_the_lora_config_leaves_enough():
    def sequences(*overrides):
        config = load_config("qwen3_4b_lora.yaml", overrides)
        memory = estimate_memory(config, shape_of(config.model.path), 1, 24, 3072)
        assert max(memory.update_peak, memory.generation_peak) < 24
        return memory.kv_cache_tokens // 3072

    assert (
        sequences(
            "rollout.gpu_memory_utilization=0.44", "rollout.prefill_tokens=null", "rollout.max_concurrent=32"
        )
        == 2
    )
    assert sequences() == 5


def test_it_reports_without_weights_or_a_run_folder(model_folder, tmp_path, capfd):
    model = tmp_path / "model"
    model.mkdir()
    for file in model_folder().iterdir():
        if file.suffix != ".safetensors":
            (model / file.name).write_bytes(file.read_bytes())
    overrides = [f"model.path={model}", f"output_dir={tmp_path / 'run'}", "data.arithmetic.train_size=100"]
    sizes = ["allocator.epochs=3", "trainer.batch_rollouts=256"]
    assert train_main(["--config", "tiny.yaml", "--dry-run", *overrides, *sizes]) == 0
    report = capfd.readouterr().out
    assert all(
        part in report for part in ("Prompts: 100", "Budget: 2,400", "steps: about 10", "memory per GPU")
    )
    assert re.search(r"activation reserve [\d.]+ \+ a KV cache for [\d,]+ full sequences", report)
    assert "?<|answer|>\nA response ends at: '<|end|>'" in report
    assert not (tmp_path / "run").exists()


def test_without_the_hub_it_checks_local_data_and_says_what_it_skipped(tmp_path, capfd):
    data = tmp_path / "problems.csv"
    data.write_text("problem,answer\nWhat is one more than 1?,2\nWhat is one more than 2?,3\n")
    assert train_main(["--config", "qwen3_4b.yaml", "--dry-run", f"data.train={data}"]) == 0
    report = capfd.readouterr().out
    assert "Budget: 112" in report
    assert "Skipped: the model's" in report
    assert "Skipped: eval set aime24" in report


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rollout.max_new_tokens=4095", "context of 4,096 tokens. Set rollout.max_new_tokens to at most"),
        ("eval.max_new_tokens=4095", "Set eval.max_new_tokens to at most"),
        ("model.path=./nowhere", "is not a folder"),
        ("model.path=builtin:huge", "The built-in models are"),
        ("reward.function=nowhere:nothing", "cannot import"),
        ("data.train=missing.jsonl", "missing.jsonl"),
    ],
)
def test_mistakes_end_with_a_message_and_code_2(model_folder, capfd, override, message):
    assert train_main(["--config", "tiny.yaml", "--dry-run", f"model.path={model_folder()}", override]) == 2
    assert message in capfd.readouterr().err


def test_the_7b_config_has_room_under_the_default_slurm_script():
    memory = estimate("qwen2_5_math_7b", 4)
    assert max(memory.update_peak, memory.generation_peak) < USABLE_GIB - 3


def test_the_lora_config_fits_one_card_of_24_gb_and_full_training_does_not():
    config = load_config("qwen3_4b_lora.yaml", ["loss.kl_coefficient=0.1"])
    shape, context = (
        shape_of(config.model.path),
        config.data.max_prompt_tokens + config.rollout.max_new_tokens,
    )
    memory = estimate_memory(config, shape, 1, 22.4, context)  # an L4 or A10, the smallest of that size
    assert max(memory.update_peak, memory.generation_peak) < 22.4 and memory.kv_cache_tokens > 3 * context
    source = random_source(config.model.path)
    with patch("torch.cuda.get_device_properties", return_value=SimpleNamespace(total_memory=24 * 2**30)):
        require_memory(config, source, context, 1, torch.device("cuda"), None)
        with pytest.raises(UserError, match=r"alone take 52\.\d GiB on each of 1 GPU"):
            require_memory(load_config("qwen3_4b.yaml"), source, context, 1, torch.device("cuda"), None)


def test_an_offloaded_optimizer_must_fit_what_slurm_gives(monkeypatch):
    config = load_config("qwen3_4b.yaml", ["learner.zero_stage=3", "learner.offload_optimizer=true"])
    source = random_source("Qwen/Qwen3-32B")
    monkeypatch.setattr("torch.cuda.get_device_properties", lambda _: SimpleNamespace(total_memory=80 << 30))
    monkeypatch.setattr("torch.cuda.device_count", lambda: 8)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2 << 40))
    monkeypatch.setattr("cero.training.preflight.capacity.CONTAINER_LIMIT", Path("no container"))
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    monkeypatch.setenv("SLURM_MEM_PER_GPU", "65536")
    require_memory(config, source, 5120, 16, torch.device("cuda"), None)
    with pytest.raises(UserError, match=r"needs 610 GiB .* may use 512\. .*--mem-per-gpu=92G"):
        require_memory(config, source, 5120, 8, torch.device("cuda"), None)


def test_a_plan_for_another_machine_is_not_refused_for_this_ones_disk(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=100, free=1))
    lines = list(dry_run(load_config("tiny.yaml", [f"output_dir={tmp_path / 'run'}"]), 8, 80))
    assert "On this machine, the disk of" in caplog.text and any("on 8 of 80 GiB" in line for line in lines)


def test_a_plan_for_gpus_counts_their_checkpoints(model_folder, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=100, free=1))
    for dtype in ("auto", "bfloat16", "float32"):
        overrides = [f"output_dir={tmp_path / 'run'}", f"model.path={model_folder()}", f"model.dtype={dtype}"]
        list(dry_run(load_config("tiny.yaml", overrides), 8, 80))
    auto, bfloat16, float32 = re.findall(r"checkpoint\(s\) of (\S+) GB", caplog.text)
    assert auto == bfloat16 != float32


def test_a_plan_for_gpus_that_cannot_hold_the_model_is_refused(tmp_path):
    with pytest.raises(UserError, match="weights and optimizer alone"):
        list(dry_run(load_config("tiny.yaml", [f"output_dir={tmp_path / 'run'}"]), 1, 0.001))


@pytest.mark.parametrize(
    ("model", "gpus", "gib", "context", "overrides", "named", "unnamed"),
    [
        (
            "14B",
            8,
            80,
            131_072,
            ["learner.zero_stage=3"],
            ["sequence_parallel=8"],
            ["zero_stage", "micro_batch"],
        ),
        ("4B-Base", 1, 24, 5120, [], ["lora.rank", "offload_optimizer"], ["zero_stage", "sequence_parallel"]),
        (
            "32B",
            8,
            80,
            5120,
            [],
            ["zero_stage=3", "raise rollout.tensor_parallel"],
            ["gpu_memory_utilization"],
        ),
    ],
)
def test_the_advice_names_only_what_helps(caplog, model, gpus, gib, context, overrides, named, unnamed):
    config = load_config("qwen3_4b.yaml", overrides)
    GpuFit(config, random_source(f"Qwen/Qwen3-{model}"), gpus, gib, context).warn()
    assert all(each in caplog.text for each in named) and not any(each in caplog.text for each in unnamed)
