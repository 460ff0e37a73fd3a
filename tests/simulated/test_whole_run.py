import json
import sys

import pytest

from cero.training.start import train
from tests.commands import ROOT, rows, run
from tests.simulated.whole_run import configured

pytestmark = pytest.mark.engines


@pytest.fixture(scope="module")
def output(environment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole_run")
    done = run([sys.executable, "-m", "tests.simulated.whole_run", folder], environment, cwd=ROOT)
    return folder, json.loads((folder / "results.json").read_text()), done.stderr


def test_a_signal_ends_the_teachers_trial_which_is_made_again(output):
    _, found, said = output
    assert found["stopped"] == ["step-000000-rollouts-0"]
    assert (
        said.index("Trying the teacher")
        < said.index("Stopped by a signal")
        < said.rindex("Trying the teacher")
    )
    assert found["resumed"]["teacher_accuracy"] == found["resumed"]["student_accuracy"], (
        "it is its own teacher"
    )


def test_a_teacher_without_room_is_not_tried_and_still_teaches(output):
    _, found, said = output
    assert "teacher_accuracy" not in found["crowded"] and found["crowded"]["teacher_steps"] == 1
    assert said.count("The teacher is not compared") == 1


def test_the_run_samples_and_learns_as_on_the_cpu(output, world, tmp_path):
    folder, found, _ = output
    train(configured(tmp_path), world)
    ours, theirs = rows(folder / "run"), rows(tmp_path)
    assert len(ours) == 2 and found["skipped"] == 0 and (folder / "run/final/model.safetensors").exists()
    assert ours[0]["reward_mean"] == theirs[0]["reward_mean"]
    assert max(step["logprob_gap"] for step in ours) < 1e-4
