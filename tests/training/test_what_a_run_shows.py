"""One run imitates, fails after a checkpoint, and resumes. Its dashboards, callback and cards must tell one story."""

import json
from importlib.util import find_spec

import pytest
from huggingface_hub import ModelCard

from cero.config import load_config
from cero.errors import TrainingError
from cero.runs.folder import RunFolder
from cero.runs.mlflow_log import metric_name
from cero.runs.saved_runs import export
from cero.training.start import train
from tests.runs.readers import from_mlflow, from_tensorboard, need_mlflow
from tests.training.conftest import QUICK

pytestmark = pytest.mark.engines


@pytest.fixture(scope="module")
def run(tmp_path_factory, world):
    """The folder, and the calls of the second start's `on_step`."""
    home, calls = tmp_path_factory.mktemp("private-home"), []
    rows = [{"prompt": f"{number}+1=", "completion": str(number + 1)} for number in range(40)]
    (home / "sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    keys = [f"output_dir={home / 'run'}", *QUICK, f"sft.data={home / 'sums.jsonl'}", "sft.batch_examples=13"]
    keys += ["lora.rank=2", "trainer.batch_rollouts=32", "trainer.max_steps=4", "eval.every_steps=3"]
    keys += ["eval.samples=2", "checkpoint.keep=9", "tensorboard.enabled=true"]
    keys += ["mlflow.experiment=maths"] * bool(find_spec("mlflow"))

    def fails(metrics, **_):  # as a callback that knows nothing of evaluations
        if metrics["step_seconds"] and metrics["step"] == 4:
            raise ConnectionError("the node is gone")

    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        with pytest.raises(TrainingError, match="the node is gone"):
            train(load_config("tiny.yaml", keys), world, on_step=fails)
        train(
            load_config("tiny.yaml", keys),
            world,
            on_step=lambda row, evaluation: calls.append((row, evaluation)),
        )
    return RunFolder(home / "run"), calls


@pytest.mark.parametrize("board", ["tensorboard", "mlflow"])
def test_a_dashboard_has_each_row_of_the_journals_once(run, board, monkeypatch):
    folder = run[0]
    if board == "mlflow":
        need_mlflow(monkeypatch)
    read, named = (from_mlflow, metric_name) if board == "mlflow" else (from_tensorboard, str)
    found = read(folder.path)
    metrics, evaluations, lessons = (folder.read_rows(f"{name}.jsonl") for name in ("metrics", "eval", "sft"))
    assert ([row["step"] for row in evaluations], len(metrics), len(lessons)) == ([0, 3, 4], 4, 4)
    expected = {
        "step_seconds": [(row["step"], row["step_seconds"]) for row in metrics],
        "rollouts_used": [(row["step"], row["rollouts_used"]) for row in metrics],
        "eval/arithmetic/avg@2": [(row["step"], row["accuracy"]) for row in evaluations],
        "sft_step_seconds": [(row["sft_step"], row["step_seconds"]) for row in lessons[1:]],
        "sft_eval/accuracy": [(0, folder.read_json("summary.json")["accuracy_before"])],
    }
    for name, points in expected.items():
        assert found[named(name)] == [(step, pytest.approx(value)) for step, value in points]
    assert [name for name, points in found.items() if len(dict(points)) != len(points)] == []


def test_a_callback_that_asks_for_evaluations_gets_them(run):
    folder, calls = run
    assert [row for row, evaluation in calls if evaluation is None] == folder.read_rows("metrics.jsonl")[2:]
    assert [evaluation for _, evaluation in calls if evaluation] == folder.read_rows("eval.jsonl")[1:]
    assert [(row["step"], "eval/accuracy" in row) for row, _ in calls] == [
        (3, False),
        (3, True),
        (4, False),
        (4, True),
    ]


@pytest.mark.parametrize(("name", "library"), [("final", "transformers"), ("adapter", "peft")])
def test_the_weights_have_a_card(run, name, library):
    folder = run[0]
    card, summary = ModelCard.load(folder / name / "README.md"), folder.read_json("summary.json")
    [row] = (line.split(" | ") for line in card.text.splitlines() if line.startswith("| arithmetic | avg@2"))
    assert [cell.split()[0] for cell in row[2:]] == [
        f"{summary[f'accuracy_{end}']:.1%}" for end in ("before", "after")
    ]
    assert card.data.library_name == library
    assert "3 updates" in card.text and f"4 steps on {summary['rollouts_used']} rollouts" in card.text
    assert "<local>/sums.jsonl" in card.text and "private-home" not in card.content


def test_an_export_has_the_scores_of_its_own_weights_or_none(run, tmp_path):
    folder = run[0]
    midway = next((folder / "checkpoints").glob("*-sft-*2"))
    for name, (path, step) in {"last": (folder.path, 4), "midway": (midway, None)}.items():
        export(path, step, tmp_path / name)
    assert (tmp_path / "last/README.md").read_text() == (folder / "final/README.md").read_text()
    text = (tmp_path / "midway/README.md").read_text()
    assert "2 updates" in text and "were not evaluated" in text and "Reinforcement" not in text


def test_a_damaged_line_of_metrics_does_not_stop_a_resume(quick_train, tmp_path):
    keys = "trainer.batch_rollouts=16", "eval.sets=[]", "tensorboard.enabled=true"
    metrics = quick_train(tmp_path, *keys, "trainer.max_steps=2") / "metrics.jsonl"
    metrics.write_bytes(b"?" + metrics.read_bytes()[1:])
    quick_train(tmp_path, *keys, "trainer.max_steps=3")
    assert [step for step, _ in from_tensorboard(tmp_path)["step_seconds"]] == [2, 3]
