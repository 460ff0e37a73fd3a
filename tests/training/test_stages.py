"""Runs of SFT, then distillation, and then RL."""

import json
import shutil

import pyarrow.parquet as pq
import pytest
import torch

import cero
from cero.cli.main import main
from cero.config import load_config
from cero.errors import UserError
from cero.learner.teacher import Teacher
from cero.models.source import ModelSource, open_model
from cero.training.preflight.dry_run import dry_run
from cero.training.preflight.memory import estimate_memory
from cero.training.start import train
from scripts.kill_test import differences
from tests.commands import rows
from tests.factories import make_config
from tests.reference import flatten, load_plain
from tests.training.staged import SMALL, apart, configured, imitating, run_in_pieces, taught, write_inputs

pytestmark = pytest.mark.engines
exact = pytest.mark.skipif(torch.cuda.is_available(), reason="GPU kernels do not promise the same bits twice")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("stages"))


@pytest.fixture
def no_weights(monkeypatch):
    monkeypatch.setattr(ModelSource, "load", lambda *_: pytest.fail("weights were loaded"))


def weights(folder):
    return flatten(load_plain(folder).parameters())


def test_all_three_stages_on_vllm_with_their_metrics_and_their_report(world, inputs, tmp_path, capfd):
    settings = imitating(inputs), taught(inputs), "rollout.engine=vllm", "loss.kl_coefficient=0.1"
    summary = train(configured(folder := tmp_path / "run", *settings), world)
    steps, lessons = rows(folder), rows(folder, "sft.jsonl")
    assert [(row["step"], "teacher_kl" in row) for row in steps] == [
        (1, True),
        (2, True),
        (3, False),
        (4, False),
    ]
    assert [row["replayed_rollouts"] for row in steps] == [16, 16, 0, 0]
    assert all(row["logprob_gap"] < 1e-4 for row in steps) and steps[0]["teacher_kl"] > 0
    assert [row["lr"] for row in steps] == pytest.approx([1e-4 / 3, 2e-4 / 3] * 2), "each stage warms up"
    assert abs(steps[2]["kl"]) < 1e-9 < steps[3]["kl"], "the reference is the model as the rewards take over"
    assert [row["sft_step"] for row in lessons if "sft_held_out_loss" in row] == [0, 2, 4]
    assert summary["sft_loss_after"] < summary["sft_loss_before"]
    assert (summary["sft_steps"], summary["teacher_steps"], summary["teacher_rollouts"]) == (4, 2, 32)
    evaluations = {row["step"]: row["accuracy"] for row in rows(folder, "eval.jsonl")}
    stages = [summary[f"accuracy_after{stage}"] for stage in ("_sft", "_teacher", "")]
    assert evaluations == dict(zip((0, 2, 4), stages, strict=True))
    first = [right for row in rows(folder, "eval/start.jsonl") for right in row["correct"]]
    assert summary["accuracy_before"] == pytest.approx(sum(first) / len(first))
    assert (
        len(rows(folder, "samples.jsonl")) == len((folder / "history.csv").read_text().splitlines()) - 1 == 32
    )
    assert "The teacher is no better than the student" in capfd.readouterr().err
    assert not main(["report", str(folder), "--output", str(tmp_path / "report.html")])
    page = (tmp_path / "report.html").read_text()
    assert "KL to the teacher" in page and "Loss on held-out SFT examples" in page


@exact
@pytest.mark.parametrize(
    "overrides",
    [
        [
            "loss.kl_coefficient=0.1",
            "trainer.replay=1",
            "rollout.carry_over=true",
            "optimizer.schedule=linear",
        ],
        ["lora.rank=2", "learner.zero_stage=3", "loss.kl_coefficient=0.1", "reuse.auto=true", "eval.sets=[]"],
    ],
    ids=["carrying over", "lora under zero 3"],
)
def test_a_run_resumes_exactly_from_any_point_of_any_stage(world, inputs, tmp_path, overrides):
    settings = imitating(inputs), taught(inputs), "checkpoint.every_steps=2", *overrides
    train(configured(tmp_path / "whole", *settings), world)
    assert run_in_pieces(configured(tmp_path / "broken", *settings), world, chances=2) >= 5
    assert apart(tmp_path / "broken", tmp_path / "whole") == []


@exact
def test_each_stage_is_as_a_run_of_its_own_from_the_model_before(world, inputs, tmp_path):
    rest = "eval.sets=[]", "loss.kl_coefficient=0.1"
    train(configured(tmp_path / "both", imitating(inputs), *rest), world)
    train(configured(tmp_path / "first", imitating(inputs), "trainer.max_steps=0", *rest), world)
    train(configured(tmp_path / "second", f"model.path={tmp_path / 'first/final'}", *rest), world)
    assert torch.equal(weights(tmp_path / "both/reference"), weights(tmp_path / "first/final"))
    assert torch.equal(weights(tmp_path / "both/final"), weights(tmp_path / "second/final"))
    train(configured(tmp_path / "first", imitating(inputs), *rest), world)  # with trainer.max_steps raised
    assert differences(tmp_path / "first", tmp_path / "both") == []


def test_demonstrations_alone_start_no_sampler(inputs, world, tmp_path, monkeypatch):
    monkeypatch.setattr("cero.training.setup.start_engine", lambda *_: pytest.fail("a sampler started"))
    config = {"output_dir": str(tmp_path / "run"), "model": {"path": "builtin:tiny"}}
    result = cero.train(config, overrides=[imitating(inputs), "lora.rank=2"])
    assert (result.summary["steps"], result.summary["sft_steps"], rows(result.output_dir)) == (0, 4, [])
    assert not torch.equal(
        weights(result.model_path), weights(open_model(make_config("builtin:tiny").model).path)
    )
    assert cero.train(config, overrides=[imitating(inputs), "lora.rank=2"]).summary == result.summary
    assert not main(["report", str(result.output_dir), "--output", str(tmp_path / "report.html")])
    assert not main(["export", str(result.output_dir), str(tmp_path / "exported")])
    assert torch.equal(weights(tmp_path / "exported"), weights(result.model_path))


def test_a_run_imitates_the_successes_of_an_earlier_one(world, tmp_path):
    train(configured(tmp_path / "first", "eval.sets=[]"), world)
    won = rows(tmp_path / "first", "successes.jsonl")
    settings = f"sft={{data: {tmp_path / 'first'}, held_out: 0, batch_examples: 1}}", "trainer.max_steps=0"
    assert (
        train(configured(tmp_path / "second", *settings, "eval.sets=[]"), world)["sft_steps"] == len(won) > 0
    )


def test_an_inherited_task_can_be_left_out(inputs, tmp_path):
    config = configured(tmp_path, imitating(inputs), "trainer.max_steps=0", "rollout.engine=auto")
    lines = list(dry_run(config, 1))
    assert "sampled with transformers" in lines[0] and not any("Budget" in line for line in lines)


def test_reuse_never_runs_the_teacher_again_and_no_gold_is_needed(world, inputs, tmp_path, monkeypatch):
    scored, score = [], Teacher.score
    monkeypatch.setattr(Teacher, "score", lambda self, groups: scored.extend(groups) or score(self, groups))
    overrides = [*SMALL, f"output_dir={tmp_path}", f"teacher.path={inputs / 'teacher'}", "reuse.updates=3"]
    result = cero.train(
        "tiny.yaml", data=[{"prompt": f"What is {n} + 5?"} for n in range(8)], overrides=overrides
    )
    steps = rows(tmp_path)
    assert (
        sum(len(group.rollouts) for group in scored)
        == 64
        == sum(row["replayed_rollouts"] for row in steps) / 3
    )
    assert all(row["reward_mean"] is None for row in steps) and result.summary["accuracy_after"] is not None


def test_the_rewards_under_a_teacher_feed_the_posterior_and_drop_no_group(world, inputs, tmp_path):
    train(configured(tmp_path, taught(inputs), "allocator.name=dapo", "trainer.max_steps=2"), world)
    assert [(row["rollouts_used"], row["batch_rollouts"]) for row in rows(tmp_path)] == [(16, 16), (32, 16)]
    counts = pq.read_table(tmp_path / "prompts.parquet").to_pydict()
    assert sum(counts["posterior_a"]) - 12 == pytest.approx(
        sum(16 * row["reward_mean"] for row in rows(tmp_path))
    )


def test_a_teacher_in_a_game(world, tmp_path):
    overrides = [
        "rollout.engine=transformers",
        "data.max_prompts=16",
        "allocator.budget=128",
        "eval.samples=1",
    ]
    overrides += [f"output_dir={tmp_path}", "teacher={path: builtin:guess, check_problems: 4, lr: 1e-9}"]
    summary = train(load_config("guess.yaml", overrides), world)
    assert summary["teacher_accuracy"] == summary["student_accuracy"], "it is its own teacher"
    assert all(row["turns_mean"] > 1 and abs(row["teacher_kl"]) < 1e-4 for row in rows(tmp_path))


def test_the_teacher_is_needed_unchanged_while_it_leads_and_not_after(world, inputs, tmp_path):
    own = shutil.copytree(inputs, tmp_path / "inputs")
    settings = tmp_path / "run", taught(own), "eval.sets=[]"
    train(configured(*settings, "trainer.max_steps=1"), world)
    shutil.copy(f"{open_model(make_config('builtin:tiny').model).path}/model.safetensors", own / "teacher")
    with pytest.raises(UserError, match="Restore that teacher"):
        train(configured(*settings), world)
    shutil.copy(inputs / "teacher/model.safetensors", own / "teacher")
    train(configured(*settings, "trainer.max_steps=3"), world)
    shutil.rmtree(own / "teacher")
    with pytest.raises(UserError, match="as it was when the rewards took over"):
        train(configured(*settings, "loss.kl_coefficient=0.1"), world)
    assert train(configured(*settings), world)["steps"] == 4


def test_changed_demonstrations_are_refused_on_resume(world, inputs, tmp_path):
    own = shutil.copytree(inputs, tmp_path / "inputs")
    settings = tmp_path / "run", imitating(own), "eval.sets=[]"
    train(configured(*settings, "trainer.max_steps=1"), world)
    (own / "shown.jsonl").write_text((own / "shown.jsonl").read_text().replace("1003", "1004"))
    with pytest.raises(UserError, match="the SFT examples"):
        train(configured(*settings), world)


def test_another_vocabulary_of_the_same_size_is_refused_before_any_weights(
    world, inputs, tmp_path, no_weights
):
    file = shutil.copytree(inputs / "teacher", tmp_path / "teacher") / "tokenizer.json"
    tokenizer = json.loads(file.read_text())
    tokens = tokenizer["model"]["vocab"]
    tokens["1"], tokens["2"] = tokens["2"], tokens["1"]
    file.write_text(json.dumps(tokenizer))
    config = configured(tmp_path / "run", f"teacher.path={file.parent}")
    for attempt in (lambda: train(config, world), lambda: list(dry_run(config, 1))):
        with pytest.raises(
            UserError, match=r"differ in 2 token.* is '2' for the teacher and '1' for the student"
        ):
            attempt()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("teacher.share=0.5", "need teacher.path"),
        ("sft.epochs=2", "need sft.data"),
        ("trainer.max_steps=0", "nothing to do without sft.data"),
        ("teacher.path=./nowhere", "teacher.path: ./nowhere is not a folder"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, override, message):
    with pytest.raises(UserError, match=message):
        list(dry_run(configured(tmp_path, override), 1))


def test_the_dry_run_shows_what_is_trained_and_counts_the_teacher(inputs, tmp_path, no_weights):
    config = configured(tmp_path, imitating(inputs), taught(inputs), "learner.zero_stage=3")
    text = "\n".join(dry_run(config, 4))
    assert (
        "in 4 updates, and 1 held out" in text and "⟦100" in text and "distillation over 32 rollouts" in text
    )
    shape = open_model(config.model).config
    resident = estimate_memory(config, shape, 4, 80, 100, shape).resident
    assert resident["teacher"] == resident["weights"] and f" teacher {resident['teacher']:.1f}" in text


def test_a_teacher_that_is_clearly_worse_is_refused(world, model_folder, tmp_path):
    settings = f"teacher.path={model_folder()}", "data.arithmetic.eval_size=16", "eval.temperature=0"
    with pytest.raises(UserError, match=r"teacher is worse than the student.*teacher\.check_problems=0"):
        train(configured(tmp_path, *settings), world)
    assert (
        train(configured(tmp_path, *settings, "teacher.check_problems=0", "trainer.max_steps=1"), world)[
            "steps"
        ]
        == 1
    )
