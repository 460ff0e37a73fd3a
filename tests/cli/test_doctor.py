import pytest
import torch

from cero.cli.main import main
from cero.distributed.world import World
from cero.rollout.rows import Row
from cero.training.preflight.machine import update_and_sync
from tests.commands import BIN, needs_two_devices, run

pytestmark = pytest.mark.engines


@needs_two_devices
def test_every_check_passes_on_two_ranks(environment):
    lines = run([BIN / "cero", "doctor", "--nproc=2"], environment).stdout.splitlines()
    assert [line[:2] for line in lines] == ["ok"] * 4 and "vllm then agreed" in lines[2]


@pytest.mark.learning
def test_a_broken_part_is_named_with_its_mend(monkeypatch, capfd, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("cero.training.preflight.machine.choose_engine", lambda *_: "transformers")
    monkeypatch.setattr("cero.rollout.transformers_engine.TransformersEngine.wake", lambda *_: None)
    assert main(["doctor", "--nproc=1"]) == 1
    report = capfd.readouterr().out
    assert (
        "FAILED  Sleep, update, wake and sync" in report
        and "Reinstall" in report
        and "ok      Collectives" in report
    )


def test_the_update_is_seen_even_if_every_rollout_is_the_same(world, monkeypatch, tmp_path):
    monkeypatch.setattr("cero.training.preflight.machine.choose_engine", lambda *_: "transformers")
    monkeypatch.setattr(
        "cero.rollout.scheduler.rows_of", lambda i, r: (Row(i, r.prompt.token_ids, 0) for _ in range(r.count))
    )
    assert "an update moved" in update_and_sync(world, tmp_path)


def test_on_a_gpu_it_asks_vllm_for_cuda_graphs(monkeypatch, tmp_path):
    def start(_name, config, source, *_):
        raise LookupError(config.cuda_graphs, source.dtype)

    monkeypatch.setattr("cero.training.preflight.machine.start_engine", start)
    with pytest.raises(LookupError, match=r"True, torch\.bfloat16"):
        update_and_sync(World(0, 1, torch.device("cuda"), None), tmp_path)


@pytest.mark.parametrize("command", [["doctor"], ["train", "--config", "tiny.yaml", "--nproc=1"]])
def test_gpus_that_cuda_cannot_start_on_are_not_passed_over(monkeypatch, capfd, command):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.version.cuda", "13.0")
    assert main(command) == 2
    assert "needs NVIDIA driver 580 or later" in capfd.readouterr().err
