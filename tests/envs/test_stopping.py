"""A stop signal ends a run that is waiting for users' code."""

import math
import signal
import subprocess
import time

import pytest

from cero.config import load_config
from cero.config.reward import FROM_PYTHON
from cero.distributed.launch import EXIT_STOPPED
from cero.errors import AbandonedError
from cero.runs.checkpoints import list_checkpoints
from cero.training.signals import Stopped
from cero.training.start import train
from cero.user_code.threads import Job, ThisThread, wait_for
from scripts.kill_test import differences
from tests.commands import BIN, PATIENCE_SECONDS, ROOT, needs_two_devices, rows, wait_for_step

pytestmark = pytest.mark.engines
TOOL = ["environment.tools=[tests.envs.holding:roll]"]
JUDGE = ["environment.tools=[tests.envs.table:roll]", "reward.functions=[tests.envs.holding:judge]"]
# No time limit may end the wait in the signal's place.
PATIENT = ["environment.timeout_seconds=3000", "reward.timeout_seconds=3000"]


@pytest.mark.parametrize(
    ("hanging", "exact"), [(TOOL, False), (TOOL, True), (JUDGE, True)], ids=["tool", "exact", "judge"]
)
def test_a_step_that_waits_is_given_up_and_done_again(agent, world, tmp_path, monkeypatch, hanging, exact):
    hold, broken = tmp_path / "hold", tmp_path / "broken"
    monkeypatch.setenv("HOLD", str(hold))

    def go(folder, **options):
        overrides = [f"output_dir={folder}", f"environment.exact={exact}", "trainer.max_steps=2"]
        train(load_config(agent, [*overrides, *hanging, *PATIENT]), world, **options)

    def is_overdue(_seconds):
        """Only once the sampler has long run out of work."""
        nonlocal deadline
        if (tmp_path / "hanging").exists():
            deadline = min(deadline, time.monotonic() + 1)
        return time.monotonic() > deadline

    deadline = math.inf
    try:
        with pytest.raises(Stopped):
            go(broken, stop_is_older_than=is_overdue, on_step=lambda _: hold.touch())
    finally:
        hold.unlink()
    assert list_checkpoints(broken / "checkpoints")[-1].name.startswith("step-000001")
    go(broken)
    assert [(row["step"], row["environment_failures"]) for row in rows(broken)] == [(1, 0), (2, 0)]
    if exact:
        go(tmp_path / "whole")
        assert differences(broken, tmp_path / "whole") == []


def test_a_reward_from_python_gets_no_further_group_once_time_is_up(world, tmp_path):
    calls = []

    def reward(response):
        calls.append(response)
        return 0.0

    overrides = [
        f"output_dir={tmp_path}",
        "rollout.engine=transformers",
        "rollout.max_new_tokens=1",
        "eval.sets=[]",
    ]
    overrides += ["allocator={name: uniform, group_size: 4}", f"reward.functions=[{FROM_PYTHON}reward]"]
    config = load_config("tiny.yaml", [*overrides, "reward.score_truncated=true"])
    with pytest.raises(Stopped):
        train(
            config, world, stop_is_older_than=lambda _: bool(calls), rewards={f"{FROM_PYTHON}reward": reward}
        )
    assert len(calls) == 4


def test_the_trainers_thread_gives_up_between_two_calls():
    called = []

    def watch():
        if called:
            raise AbandonedError

    with ThisThread() as thread:
        jobs = [Job(lambda: called.append(1)) for _ in range(3)]
        for job in jobs:
            thread.submit(job)
        with pytest.raises(AbandonedError):
            wait_for(jobs[-1].outcome, watch)
    assert called == [1]


@needs_two_devices
def test_a_leader_that_gives_up_takes_its_replica_along(agent, warm_environment, tmp_path):
    hold, folder = tmp_path / "hold", tmp_path / "run"
    command = [BIN / "cero-train", "--config", agent, "--nproc=2", f"output_dir={folder}", *TOOL, *PATIENT]
    command += ["rollout.engine=vllm", "rollout.tensor_parallel=2", "allocator.budget=100000"]
    with subprocess.Popen(
        [*command, "trainer.stop_seconds=2"],
        env=warm_environment | {"HOLD": str(hold)},
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            wait_for_step(process, folder, 1)
            hold.touch()
            while not hold.with_name("hanging").exists() and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(signal.SIGUSR1)
            said = process.communicate(timeout=PATIENCE_SECONDS)[1]
        finally:
            hold.unlink(missing_ok=True)
    assert process.returncode == EXIT_STOPPED and "saved at step" in said, said
