"""Scores are compared only on equal sets under equal sampling, and say what they lost."""

import json

import pytest

import cero
from cero.config import load_config
from cero.evaluation.conditions import comparable, digest, with_setup
from cero.evaluation.progress import before_and_after, best_steps
from cero.evaluation.scores import format_scores
from cero.records import Group, Verdict
from cero.report.runs import read_runs
from cero.report.series import group_runs
from cero.report.tables import score_tables
from cero.runs import folder as files
from cero.runs.evaluations import read_evaluations
from cero.runs.folder import RunFolder, json_lines
from cero.runs.saved_runs import evaluation_job
from tests.evaluation.test_rewards import evaluation, scored
from tests.report.folders import episode, write_run


def under(sampling, row):
    return row | {"conditions": {"a": {"sampling": sampling}}}


def test_the_best_step_is_chosen_anew_once_the_evaluation_has_changed():
    rows = [under(1, evaluation(0, 0.2)), under(1, evaluation(1, 0.9))]
    rows += [under(2, evaluation(2, 0.5)), under(2, evaluation(3, 0.4))]
    assert best_steps(rows, "a") == best_steps(rows, "average") == [1, 2]
    summary = before_and_after(rows, 3)
    assert (summary["reward_before"], summary["reward_after"], summary["eval_changed"]) == (None, 0.4, True)


def test_an_evaluation_of_an_earlier_release_is_known_by_its_samples_and_its_config(tmp_path):
    folder = RunFolder(write_run(tmp_path))
    folder.write("eval/step-000000.jsonl", json_lines([{"set": "aime", "id": "x", "gold": "1"}]))
    identity = folder.read_json(files.IDENTITY) | {"reward_code": {"cpython-311": {"judge": "a"}}}
    folder.write_json(files.IDENTITY, identity)
    first, config = read_evaluations(folder)[0], identity["config"]

    def later(gold="1", **changes):
        conditions = {"aime": {"problems": digest([["x", gold]]), "prompts": "p"}}
        return with_setup({"sets": first["sets"], "conditions": conditions}, identity | changes)

    assert comparable(first, later())
    for other in [
        later(gold="2"),
        later(config=config | {"eval": config["eval"] | {"temperature": 0}}),
        later(config=config | {"environment": config["environment"] | {"agent": "fixed:solve"}}),
        later(reward_code={"cpython-311": {"judge": "b"}}),
    ]:
        assert not comparable(first, other)


def test_runs_that_were_sampled_otherwise_get_tables_of_their_own(tmp_path):
    paths = [write_run(tmp_path / name) for name in ("warm", "greedy")]
    identity = RunFolder(paths[1]).read_json(files.IDENTITY)
    identity["config"]["eval"]["temperature"] = 0
    RunFolder(paths[1]).write_json(files.IDENTITY, identity)
    assert len(score_tables(group_runs(read_runs(paths)))) == 2


def test_truncated_responses_and_kills_are_counted():
    rollouts = [episode(0, truncated=True)[0], episode(0)[0]]
    group = Group([1], rollouts, [Verdict(0, False), Verdict(0, False, killed=True)])
    shown = format_scores(scored({"a": [group]}, load_config("tiny.yaml", ["eval.samples=2"])))
    assert "1 of 2 samples were truncated" in shown and "since grading them was killed" in shown


@pytest.mark.parametrize(
    ("context", "overrides", "tokens"),
    [
        (131_072, [], 32_768),
        (4096, [], 3072),
        (131_072, ["eval.max_new_tokens=9"], 9),
        (131_072, ["rollout.max_new_tokens=1024"], 1024),
    ],
)
def test_a_bare_model_gets_room_to_reason(model_folder, tmp_path, context, overrides, tokens):
    for file in model_folder().iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"max_position_embeddings": context}))
    assert evaluation_job(str(tmp_path), None, None, overrides).config.eval_new_tokens == tokens


@pytest.mark.engines
def test_before_is_the_model_before_sft_and_is_withdrawn_when_the_set_is_edited(world, tmp_path, capfd):
    run, quiz, lessons = tmp_path / "run", tmp_path / "quiz.jsonl", tmp_path / "lessons.jsonl"
    lessons.write_text(json_lines({"prompt": f"What is {n} + 1?", "completion": "x"} for n in range(8)))
    settings = {
        "output_dir": run,
        "rollout.engine": "transformers",
        "sft": {"data": str(lessons), "epochs": 8, "lr": 0.02},
        "eval": {"sets": [str(quiz)], "samples": 2},
        "trainer.batch_rollouts": 16,
        "data.max_prompts": 8,
    }

    def says_x(response):
        return float(response.startswith("x"))

    def trained(steps, problem):
        quiz.write_text(json_lines([{"prompt": problem, "answer": "5"}]))
        result = cero.train("tiny.yaml", reward=says_x, overrides=settings | {"trainer.max_steps": steps})
        [table] = score_tables(group_runs(read_runs([run])))
        return result.summary, table.rows[0].before, (run / "final/README.md").read_text()

    summary, before, card = trained(1, "What is 902 + 3?")
    assert before.value == 100 * summary["accuracy_before"] < 100 * summary["accuracy_after_sft"]
    assert "not measured" not in card
    summary, before, card = trained(2, "What is 901 + 4?")
    assert (summary["accuracy_before"], summary["accuracy_after_sft"], before) == (None, None, None)
    assert "not measured" in card and "the first score is not comparable" in capfd.readouterr().err
    assert [each.step for each in read_runs([run])[0].evaluations] == [2]
