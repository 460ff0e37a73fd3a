"""Whole runs on two ranks, under each launcher."""

import shutil
import signal
from contextlib import suppress

import psutil
import pytest
import torch

from cero.config import load_config
from cero.distributed.launch import EXIT_STOPPED
from cero.training.start import train
from scripts.kill_test import differences
from tests.commands import (
    BIN,
    PATIENCE_SECONDS,
    free_port,
    needs_two_devices,
    rows,
    run,
    start,
    summary,
    train_command,
    wait_for_step,
)
from tests.reference import load_plain

pytestmark = [pytest.mark.engines, needs_two_devices]
ZERO_3 = ("learner.zero_stage=3", "trainer.max_steps=10", "checkpoint.every_steps=2")


def short_run(folder, *overrides):
    return [
        "-m",
        "cero",
        "train",
        "--config",
        "tiny.yaml",
        f"output_dir={folder}",
        "trainer.max_steps=3",
        *overrides,
    ]


def assert_starts_like(folder, one_rank):
    """Seeds belong to prompts and not to ranks, so the first batch is the one that a single rank draws."""
    ours, theirs = rows(folder)[0], rows(one_rank)[0]
    assert ours["reward_mean"] == theirs["reward_mean"]
    assert ours["grad_norm"] == pytest.approx(theirs["grad_norm"], rel=1e-3)
    assert max(row["logprob_gap"] for row in rows(folder)) < 1e-3


def listening_addresses(command, environment, folder):
    """Runs a job to its end. Gives where its launcher and its ranks listened after the first step."""
    with start(command, environment) as launcher:
        wait_for_step(launcher, folder, 1)
        sockets = []
        # A warm rank descends from the fork server, and not from the launcher.
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):  # it has just ended
                sockets += process.net_connections("tcp")
        screen = launcher.communicate(timeout=PATIENCE_SECONDS)[1]
    assert launcher.returncode == 0, screen
    return {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}


def test_zero_3_survives_a_dead_rank_and_a_signal(
    unbroken, environment, warm_environment, world, tmp_path, capfd
):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    of_a_cluster = {"GLOO_SOCKET_IFNAME": "absent0", "NCCL_SOCKET_IFNAME": "absent0"}
    command = train_command(whole, *ZERO_3, nproc=2)
    assert listening_addresses(command, environment | of_a_cluster, whole) == {"127.0.0.1"}
    assert_starts_like(whole, unbroken[0])
    model = load_plain(whole / "final")
    assert model.lm_head.weight is model.model.embed_tokens.weight

    command = train_command(broken, *ZERO_3, nproc=2)
    with start(command, warm_environment) as launcher:
        wait_for_step(launcher, broken, 3)
        ranks = sorted(psutil.Process(launcher.pid).children(), key=lambda rank: rank.environ()["RANK"])
        ranks[1].kill()
        assert "rank 1 was killed by SIGKILL" in launcher.communicate(timeout=PATIENCE_SECONDS)[1]
    assert launcher.returncode == 1
    assert not ranks[0].is_running()

    with start(command, warm_environment) as launcher:
        wait_for_step(launcher, broken, 5)
        launcher.send_signal(signal.SIGUSR1)
        launcher.communicate(timeout=PATIENCE_SECONDS)
    assert launcher.returncode == EXIT_STOPPED

    one_rank = shutil.copytree(broken, tmp_path / "one rank")
    saved = len(rows(one_rank))
    train(
        load_config(
            "tiny.yaml", [f"output_dir={one_rank}", f"trainer.max_steps={saved + 1}", "eval.sets=[]"]
        ),
        world,
    )
    assert "ranks was 2 and is now 1" in capfd.readouterr().err
    ours, theirs = rows(one_rank)[saved], rows(whole)[saved]
    assert ours["reward_mean"] == theirs["reward_mean"]
    assert ours["grad_norm"] == pytest.approx(theirs["grad_norm"], rel=1e-3)
    run(command, warm_environment)
    assert [row["step"] for row in rows(broken)] == list(range(1, 11))
    assert torch.cuda.is_available() or differences(broken, whole) == []


def test_torchrun_as_documented_with_tensor_parallel_vllm(unbroken, warm_environment, tmp_path):
    options = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-conf=store_type=file"]
    command = [BIN / "torchrun", *options, *short_run(tmp_path, "rollout.tensor_parallel=2")]
    variables = warm_environment | {"TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}
    assert listening_addresses(command, variables, tmp_path) == {"127.0.0.1"}
    assert_starts_like(tmp_path, unbroken[0])


def test_accelerate_launch_in_bfloat16_with_a_rank_that_has_nothing_to_sample(warm_environment, tmp_path):
    launcher = [
        BIN / "accelerate",
        "launch",
        "--multi_gpu",
        "--num_processes=2",
        f"--main_process_port={free_port()}",
    ]
    overrides = ["model.dtype=bfloat16", "trainer.batch_rollouts=16", "learner.gradient_checkpointing=true"]
    run([*launcher, *short_run(tmp_path, *overrides)], warm_environment)
    assert summary(tmp_path)["rollouts_used"] == 48
    assert (tmp_path / "logs/rank1.log").exists()


@pytest.mark.families
@pytest.mark.skipif(torch.cuda.is_available(), reason="GPU kernels do not promise the same bits twice")
def test_a_compiled_sampler_resumes_exactly(environment, tmp_path):
    settings = ("rollout.cpu_compile=true", "rollout.carry_over=true", "eval.sets=[]")
    for name, steps in (("whole", 4), ("broken", 2), ("broken", 4)):
        run(train_command(tmp_path / name, *settings, f"trainer.max_steps={steps}", nproc=2), environment)
    assert differences(tmp_path / "broken", tmp_path / "whole") == []
