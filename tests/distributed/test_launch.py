import os

import pytest

from cero.distributed.balance import balance
from cero.distributed.launch import ON_LOOPBACK, prepare_environment, ranks_to_start
from cero.errors import UserError

SRUN = {
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_PROCID": "5",
    "SLURM_LOCALID": "1",
    "SLURM_JOB_ID": "42",
    "MASTER_ADDR": "n1",
}


def test_balance_evens_out_cost_and_leaves_spare_shares_empty():
    assert balance([1, 5, 2, 2], 2) == [[1], [2, 3, 0]]
    assert balance([3], 3) == [[0], [], []]


def test_by_default_there_is_a_rank_for_each_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr("cero.distributed.launch.NVIDIA_DEVICE", tmp_path)
    monkeypatch.setattr(os, "environ", {"SLURM_NTASKS": "8"})  # a batch script's shell is no srun task
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    assert (ranks_to_start(None), ranks_to_start(2)) == (4, 2)
    with pytest.raises(UserError, match="at most the 4 visible"):
        ranks_to_start(5)


@pytest.mark.parametrize("variables", [SRUN, {"RANK": "0"}], ids=["srun", "torchrun"])
def test_under_another_launcher_no_ranks_are_started(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", dict(variables))
    assert ranks_to_start(None) == 1
    with pytest.raises(UserError, match="Leave it out"):
        ranks_to_start(2)


def test_an_srun_task_becomes_its_rank_and_is_not_tied_to_loopback(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(SRUN))
    prepare_environment()
    assert [os.environ[name] for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE")] == ["5", "1", "8"]
    assert "GLOO_SOCKET_IFNAME" not in os.environ


@pytest.mark.parametrize(
    ("variables", "is_local"),
    [
        ({}, True),
        (SRUN | {"SLURM_STEP_NUM_NODES": "1"}, True),
        (SRUN | {"SLURM_STEP_NUM_NODES": "1", "RANK": "5", "WORLD_SIZE": "8"}, True),
        (SRUN | {"SLURM_STEP_NUM_NODES": "2"}, False),
        ({"RANK": "0", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "n1"}, True),
        ({"RANK": "0", "WORLD_SIZE": "4", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "localhost"}, False),
        ({"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "localhost"}, True),
        ({"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "n1"}, False),
    ],
)
def test_only_ranks_on_several_machines_use_the_clusters_interface(monkeypatch, variables, is_local):
    of_the_cluster = dict.fromkeys(ON_LOOPBACK, "the cluster's")
    monkeypatch.setattr(os, "environ", variables | of_the_cluster)
    prepare_environment()
    assert {name: os.environ[name] for name in ON_LOOPBACK} == (ON_LOOPBACK if is_local else of_the_cluster)


@pytest.mark.parametrize(
    ("has_gpu", "variables", "threads"),
    [
        (True, {}, "4"),
        (False, {}, "32"),
        (True, {"CUDA_VISIBLE_DEVICES": ""}, "32"),
        (True, {"OMP_NUM_THREADS": "9"}, "9"),
    ],
)
def test_gpu_ranks_take_few_threads_and_cpu_ranks_their_share(
    monkeypatch, tmp_path, has_gpu, variables, threads
):
    monkeypatch.setattr(os, "environ", {"RANK": "0", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", **variables})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr("cero.distributed.launch.NVIDIA_DEVICE", tmp_path if has_gpu else tmp_path / "absent")
    prepare_environment()
    assert os.environ["OMP_NUM_THREADS"] == threads
