"""Most faults lie between two features. `make test` runs a few of these cases, and `make join-test` all."""

import json
import os
from pathlib import Path

import pytest
import torch

import cero
from cero.allocation.simulation.trace import read_visits
from cero.cli.main import main
from tests.commands import BIN, ROOT, needs_two_devices, rows, run, summary, torchrun
from tests.envs.agent import ROWS
from tests.joins.cases import BUDGET, all_pairs, covering_cases, name_of, pairs_in, settings
from tests.joins.seeing_agent import build_seeing_agent
from tests.reference import flatten, load_plain
from tests.vision.seers import data_url, load_whole, picture

CASES = covering_cases()
QUICK = [case for case in CASES if case["ranks"] == 1 and case["way"] != "command"][:3]


def with_marks(case):
    marks = [pytest.mark.engines]
    if case not in QUICK:
        marks.append(pytest.mark.joins)
    if case["ranks"] > 1:
        marks.append(needs_two_devices)
    return pytest.param(case, marks=marks, id=name_of(case))


@pytest.fixture(scope="module")
def without_images(agent):
    worked = [{"prompt": row["prompt"], "completion": row["answer"]} for row in ROWS[:4]]
    (agent.parent / "worked.json").write_text(json.dumps(worked))
    return agent.parent


@pytest.fixture(scope="module")
def with_images(tmp_path_factory):
    """Every third row has none."""
    folder = tmp_path_factory.mktemp("seeing")
    build_seeing_agent(folder)
    shown = [row | {"image": data_url(picture(n, 16, 16)) if n % 3 else None} for n, row in enumerate(ROWS)]
    (folder / "rows.json").write_text(json.dumps(shown))
    (folder / "worked.json").write_text(
        json.dumps([row | {"completion": row["answer"]} for row in shown[:4]])
    )
    return folder


def train(case, path, environment, *overrides):
    path_of_modules = os.pathsep.join(filter(None, [environment.get("PYTHONPATH"), str(ROOT)]))
    environment = environment | {"PYTHONPATH": path_of_modules}
    if case["way"] == "command":
        run([BIN / "cero-train", "--config", path, f"--nproc={case['ranks']}", *overrides], environment)
    elif case["ranks"] > 1:
        run(torchrun(Path(__file__).with_name("start.py"), case["way"], path, *overrides), environment)
    else:
        values = json.loads(path.read_text())
        config = {"file": path, "dict": values, "object": cero.config.Config(**values)}[case["way"]]
        cero.train(config, overrides=overrides)


def what_ran(folder):
    steps, samples = rows(folder), rows(folder, "samples.jsonl")

    def total(metric):
        return sum(step.get(metric) or 0 for step in steps)

    first_task = [sample for sample in samples if sample.get("task", "first") == "first"]
    return {
        "sft": (folder / "sft.jsonl").exists() and bool(rows(folder, "sft.jsonl")),
        "teacher": "teacher_kl" in steps[0],
        "rewards": "teacher_kl" not in steps[-1] and total("grad_norm") > 0,
        "tasks": {sample.get("task") for sample in samples} == {"first", "second"},
        "lora": (folder / "adapter").exists(),
        "reuse": total("replayed_rollouts") > 0,
        "partial": total("carried_rollouts") > 0,
        "episodes": all("messages" in sample for sample in first_task) and total("tool_calls_mean") > 0,
        "agent": total("model_calls_mean") > 0,
        "images": any(
            "<image:" in json.dumps(sample.get("messages") or sample["prompt"]) for sample in samples
        ),
        "ranks": len(list(folder.glob("logs/rank*.log"))),
        "engine": summary(folder)["rollout_engine"],
    }


def weights(folder):
    load = load_whole if (folder / "preprocessor_config.json").exists() else load_plain
    return flatten(load(folder).parameters())


def test_every_two_values_meet():
    assert set().union(*map(pairs_in, CASES)) == all_pairs() and len(CASES) < 30 and len(QUICK) == 3


@pytest.mark.parametrize("case", map(with_marks, CASES))
def test_features_work_together(case, request, world, warm_environment, tmp_path):
    inputs = request.getfixturevalue("with_images" if case["images"] else "without_images")
    whole, resumed, path = tmp_path / "whole", tmp_path / "resumed", tmp_path / "config.yaml"
    path.write_text(json.dumps(settings(case, inputs) | {"output_dir": str(whole)}))
    train(case, path, warm_environment)

    asked = case | {"rewards": True, "agent": "agent" in case["environment"]}
    asked["episodes"] = case["environment"] != "none"
    ran = what_ran(whole)
    assert ran == {name: asked[name] for name in ran}

    steps, spent = rows(whole), summary(whole)["rollouts_used"]
    assert BUDGET - 2 < spent <= BUDGET  # a lone rollout makes no group
    assert spent == steps[-1]["rollouts_used"] == read_visits(whole / "history.csv")[:, 1].sum()
    assert max(step["logprob_gap"] or 0 for step in steps) < 1e-3
    assert not any(step.get("environment_failures") for step in steps)

    train(case, path, warm_environment, f"output_dir={resumed}", "trainer.max_steps=2")
    train(case, path, warm_environment, f"output_dir={resumed}")
    assert BUDGET - 2 < summary(resumed)["rollouts_used"] <= BUDGET
    # A running agent cannot be saved, so a resume starts its partial rollouts over.
    if not ("agent" in case["environment"] and case["partial"]):
        assert torch.equal(weights(resumed / "final"), weights(whole / "final"))

    assert main(["export", str(resumed), str(tmp_path / "exported")]) == 0
    assert torch.allclose(weights(tmp_path / "exported"), weights(resumed / "final"), atol=1e-6)
    assert not torch.equal(weights(tmp_path / "exported"), weights(inputs / "model"))
