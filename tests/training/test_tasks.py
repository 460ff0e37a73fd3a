"""Whole runs with several tasks."""

import json
import re
import signal

import pyarrow.parquet as pq
import pytest
import yaml
from openai import AsyncOpenAI

import cero
from cero.cli.main import main
from cero.config import load_config
from cero.config.loading import as_overrides, build_config
from cero.data import prepare as reading
from cero.errors import TrainingError, UserError
from cero.training.preflight.dry_run import dry_run
from scripts.kill_test import differences
from tests.agents.second_opinion import solve
from tests.commands import ROOT, rows

pytestmark = pytest.mark.engines
PAGE = (ROOT / "docs/guides/several-tasks.md").read_text()
SUMS = [{"prompt": f"What is {n} + 7?", "answer": n + 7} for n in range(12)]
SMALL = {
    "rollout.engine": "transformers",
    "rollout.max_new_tokens": 20,
    "allocator.budget": 192,
    "trainer.batch_rollouts": 48,
    "eval.samples": 2,
    "checkpoint.every_steps": 1,
}


class Twice:
    """Its rewards lie from 10 to 12, so that they cannot pass for another task's."""

    def reset(self, seed) -> tuple:
        self.left, self.number = 2, seed % 9
        return f"What is {self.number} + 5?", {}

    def step(self, text) -> tuple:
        self.left -= 1
        return (
            f"What is {self.number} + 5?",
            5 + self.number / 16 + (text.strip() == str(self.number + 5)) / 2,
            not self.left,
            False,
            {},
        )


class Doubled(Twice):
    def step(self, text) -> tuple:
        return "", 20.0, True, False, {}


def three_tasks(*weights):
    tasks = {
        "right": {
            "data": SUMS[2:],
            "eval_data": SUMS[:2],
            "reward": lambda response, gold: float(response.strip() == gold),
        },
        "short": {"data": SUMS[2:], "eval_data": SUMS[:2], "reward": lambda response: -1.0 - len(response)},
        "game": {"data": [{"seed": n} for n in range(8)], "eval_data": [{"seed": 99}], "environment": Twice},
    }
    return {
        name: task | {"weight": weight}
        for (name, task), weight in zip(tasks.items(), weights or [None] * 3, strict=True)
    }


def go(folder, tasks, on_step=None, **overrides):
    return cero.train(
        "tiny.yaml", tasks=tasks, on_step=on_step, overrides=SMALL | {"output_dir": folder} | overrides
    )


def jsonl(path, lines):
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return str(path)


def test_the_manuals_example_runs_as_typed(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [example] = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(example, {})
    steps = rows(tmp_path / "runs/two")
    maths, game = (
        sum(step.get(f"source/{name}/rollouts", 0) for step in steps) for name in ("maths", "game")
    )
    assert maths / (maths + game) == pytest.approx(0.75, abs=0.03)
    assert all(step["logprob_gap"] < 1e-4 for step in steps)


def test_the_manuals_configs_are_valid():
    texts = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    configs = [
        build_config(yaml.safe_load(text), ["output_dir=unused", "model.path=unused"]) for text in texts
    ]
    assert [list(config.by_task()) for config in configs] == [["maths", "search"], ["code", "maths"]]


@pytest.mark.parametrize(
    ("weights", "overrides"),
    [
        ((2, 1, 1), {"allocator.name": "uniform", "allocator.group_size": 4}),
        ((), {"allocator.name": "cero_learned"}),
    ],
    ids=["weights", "learned"],
)
def test_each_task_has_its_own_reward_and_scores_and_the_run_resumes_exactly(
    world, tmp_path, monkeypatch, capfd, weights, overrides
):
    tasks, overrides = (
        three_tasks(*weights),
        overrides | {"environment.exact": True, "checkpoint.keep_best": "short"},
    )
    whole = go(tmp_path / "whole", tasks, **overrides)
    said = capfd.readouterr().err
    with pytest.raises(SystemExit):
        go(
            tmp_path / "broken",
            tasks,
            lambda step: step["step"] == 2 and signal.raise_signal(signal.SIGUSR1),
            **overrides,
        )
    assert len(rows(tmp_path / "broken")) == 2 < len(rows(whole.output_dir))
    read = reading.read_entries
    monkeypatch.setattr(
        reading,
        "read_entries",
        lambda label, *rest: read(label, *rest) if "eval" in label else pytest.fail(label),
    )
    go(tmp_path / "broken", dict(reversed(tasks.items())), **overrides)
    assert differences(tmp_path / "broken", whole.output_dir) == []

    ranges = {"right": (0, 1), "short": (-99, 0), "game": (5, 12)}
    samples = rows(whole.output_dir, "samples.jsonl")
    assert {sample["task"] for sample in samples} == set(ranges)
    assert all(ranges[s["task"]][0] <= s["reward"] <= ranges[s["task"]][1] for s in samples)
    assert all(("messages" in sample) == (sample["task"] == "game") for sample in samples)
    steps, own = rows(whole.output_dir), whole.summary["tasks"]
    assert (
        sum(step.get(f"source/{name}/rollouts", 0) for step in steps for name in ranges)
        == steps[-1]["rollouts_used"]
    )
    assert (own["right"]["headline"], own["short"]["headline"]) == ("accuracy", "reward")
    assert own["short"]["reward_after"] < 0 <= own["right"]["reward_after"] <= 1 < own["game"]["reward_after"]
    assert "game: Held-out reward" in said and "tasks.game: rewards run from" in said
    prompts = pq.read_table(whole.output_dir / "prompts.parquet").to_pydict()
    assert len(set(prompts["id"])) == 28 and prompts["task"].count("short") == 10

    scores = cero.evaluate(whole, tasks=tasks)
    assert scores["tasks"] == rows(whole.output_dir, "eval.jsonl")[-1]["tasks"]
    assert list(scores["sets"]) == ["game/held_out", "right/held_out", "short/held_out"]
    others_off = {f"tasks.{name}.eval.sets": [] for name in ("game", "right")}
    alone = cero.evaluate(whole, tasks={"short": tasks["short"]}, overrides=others_off)
    assert list(alone["tasks"]) == ["short"]
    with pytest.raises(UserError, match="no task has a set"):
        cero.evaluate(whole, overrides=others_off | {"tasks.short.eval.sets": []})
    assert not main(["report", str(whole.output_dir), "--output", str(tmp_path / "report.html")])
    sections = (tmp_path / "report.html").read_text().split("<h2")
    assert all(
        s.count("<svg") >= 4
        for name in ranges
        for s in [next(s for s in sections if f"task <bdi>{name}<" in s)]
    )


def test_a_resume_refuses_other_tasks_weights_and_data_and_warns_of_a_changed_setting(world, tmp_path, capfd):
    tasks, short = three_tasks(2, 1, 1), {"trainer.max_steps": 1}
    go(tmp_path, tasks, **short)
    changes = {
        "tasks.right.weight was 2.0 and is now 5.0": {"tasks.right.weight": 5},
        "tasks was": {"tasks.game": None},
        "the training data": {"tasks.short.data.instruction": "Be short."},
    }
    for message, change in changes.items():
        own = {name: task for name, task in tasks.items() if f"tasks.{name}" not in change}
        with pytest.raises(UserError, match=message):
            go(tmp_path, own, **short, **change)
    go(tmp_path, tasks, **short, **{"tasks.game.environment.max_turns": 3})
    assert "tasks.game.environment.max_turns was 8 and is now 3" in capfd.readouterr().err


def test_a_dict_of_factories_goes_by_the_environment_column(world, tmp_path):
    data = [{"seed": n, "environment": "twice" if n % 2 else "doubled"} for n in range(8)]
    factories = {"twice": Twice, "doubled": Doubled}
    overrides = SMALL | {"output_dir": tmp_path / "run", "trainer.max_steps": 1, "environment.thread": "main"}
    result = cero.train(
        "tiny.yaml", data=data, eval_data=data[:1], environment=factories, overrides=overrides
    )
    for sample in rows(result.output_dir, "samples.jsonl"):
        assert sample["task"] in sample["prompt"] and (sample["reward"] == 20) == (
            sample["task"] == "doubled"
        )
    assert list(result.summary["tasks"]) == ["doubled"]
    assert list(cero.evaluate(result, data=data[1:2], environment=factories)["sets"]) == ["twice/held_out"]
    faults = {
        "line 9, has 'thrice' as its environment": [*data, {"seed": 9, "environment": "thrice"}],
        "no row with twice": data[:1],
        "no column named environment": SUMS,
    }
    for message, faulty in faults.items():
        with pytest.raises(UserError, match=message):
            cero.train(
                "tiny.yaml", data=faulty, environment=factories, overrides={"output_dir": tmp_path / "bad"}
            )


def test_two_agents_train_beside_a_game_and_plain_sums(world, tmp_path):
    async def scoring(base_url, api_key, model, prompt) -> float:
        async with AsyncOpenAI(base_url=base_url, api_key=api_key) as client:
            reply = await client.chat.completions.create(
                model=model, messages=[{"role": "user", "content": prompt}]
            )
        return 100.5 + len(reply.choices[0].message.content)

    others = three_tasks()
    tasks = {"right": others["right"], "game": others["game"]}
    tasks |= {
        name: {"data": SUMS[2:], "eval_data": SUMS[:2], "agent": own}
        for name, own in (("scoring", scoring), ("answering", solve))
    }
    overrides = {
        "data.max_prompt_tokens": 64,
        "allocator.name": "uniform",
        "allocator.group_size": 2,
        "allocator.budget": 76,
    }
    result = go(tmp_path, tasks, **overrides)
    samples = rows(tmp_path, "samples.jsonl")
    assert {sample["task"] for sample in samples} == set(tasks)
    assert all((sample["reward"] > 100) == (sample["task"] == "scoring") for sample in samples)
    assert all(step["logprob_gap"] < 1e-4 and not step["environment_failures"] for step in rows(tmp_path))
    assert [result.summary["tasks"][name]["headline"] for name in ("answering", "scoring")] == [
        "accuracy",
        "reward",
    ]


def test_a_broken_environment_stops_the_run_though_another_task_works(world, tmp_path):
    class Broken(Twice):
        def step(self, text) -> tuple:
            raise OSError("gone")

    tasks = {
        "sums": {"data": SUMS},
        "game": {"environment": Broken, "data": [{"seed": n} for n in range(12)]},
    }
    with pytest.raises(TrainingError, match="environment of the task game failed in 40 episodes"):
        go(tmp_path, tasks, **{"environment.max_failures": 40, "environment.retries": 0})


def test_demonstrations_and_a_teacher_with_tasks_from_the_command_line(world, tmp_path, capfd):
    shown = jsonl(
        tmp_path / "shown.jsonl", [{"problem": r["prompt"], "solution": str(r["answer"])} for r in SUMS]
    )
    sums = jsonl(tmp_path / "sums.jsonl", SUMS)
    tasks = {
        "plain": {"data": {"train": sums}, "eval": {"sets": ["arithmetic"]}, "weight": 1},
        "worded": {
            "data": {"train": sums, "instruction": "7 + {problem}"},
            "eval": {"sets": [sums]},
            "weight": 3,
        },
    }
    settings = {
        "tasks": tasks,
        "sft.data": f"worded={shown}",
        "teacher.path": "builtin:tiny",
        "teacher.share": 0.5,
        "data.drop_eval_overlap": False,
    }
    keys = as_overrides(SMALL | settings | {"output_dir": tmp_path / "run", "data.arithmetic.eval_size": 4})
    config = load_config("tiny.yaml", keys)
    report = "\n".join(dry_run(config, 1))
    assert "Task worded: 12 prompts, 75% of the budget, rewarded by math" in report
    assert len(re.findall(r"\| \S*7 \+ ?What", report)) == 2  # the demonstration, and that task's prompt
    summary = cero.train(config).summary
    assert {"plain/teacher_accuracy", "worded/teacher_accuracy"} < set(summary) and summary["teacher_steps"]
    assert (
        "tasks.plain: data.train has 12 prompts matching 12 of the 12 problems of worded/sums"
        in capfd.readouterr().err
    )
    assert not main(["eval", str(tmp_path / "run"), "--nproc=1", "--json", "tasks.plain.eval.sets=[]"])
    assert list(json.loads(capfd.readouterr().out)["tasks"]) == ["worded"]
    assert main(["eval", str(tmp_path / "run"), "--nproc=1", "--set", "aime24"]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tasks": [SUMS]}, "tasks must map each name"),
        ({"tasks": {"a.b": {"data": SUMS}}}, "cannot name a task"),
        ({"tasks": {"a": {"dataset": SUMS}}}, "the task a has 'dataset'"),
        ({"tasks": {"a": {}}}, "the task a has no data"),
        ({"tasks": {"a": {"data": SUMS}}, "data": SUMS}, "data.train is each task's own"),
        (
            {"tasks": {"a": {"data": SUMS, "reward": "math"}}, "reward": len},
            "reward.functions is each task's own",
        ),
        ({"tasks": {"a": {"data": "missing.jsonl"}}}, "tasks.a: there is no file"),
    ],
)
def test_mistakes_are_refused_before_the_run(world, tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        cero.train("tiny.yaml", **arguments, overrides={"output_dir": tmp_path})
