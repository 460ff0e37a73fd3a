import pytest

from cero.cli.main import main
from tests.commands import BIN, needs_two_devices, run

pytestmark = pytest.mark.engines


@needs_two_devices
def test_every_check_passes_on_two_ranks(environment):
    lines = run([BIN / "cero", "doctor", "--nproc=2"], environment).stdout.splitlines()
    assert [line[:2] for line in lines] == ["ok"] * 4 and "vllm then agreed" in lines[2]


def test_a_broken_part_is_named_with_its_mend(monkeypatch, capfd, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("cero.checks.doctor.choose_engine", lambda *_: "transformers")
    monkeypatch.setattr("cero.rollout.transformers_engine.TransformersEngine.wake", lambda *_: None)
    assert main(["doctor", "--nproc=1"]) == 1
    report = capfd.readouterr().out
    assert (
        "FAILED  Sleep, update, wake and sync" in report
        and "Reinstall" in report
        and "ok      Collectives" in report
    )


@pytest.mark.parametrize("command", [["doctor"], ["train", "--config", "tiny.yaml", "--nproc=1"]])
def test_gpus_that_cuda_cannot_start_on_are_not_passed_over(monkeypatch, capfd, command):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.version.cuda", "13.0")
    assert main(command) == 2
    assert "needs NVIDIA driver 580 or later" in capfd.readouterr().err
