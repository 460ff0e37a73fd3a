"""Whole runs on images."""

import json
import re
import sys
from pathlib import Path

import datasets
import pytest
import transformers
from trl.rewards import think_format_reward

import cero
from cero.cli.main import main
from cero.errors import UserError
from cero.images.names import MARK, images_among
from cero.models.adapter_folder import with_adapter_resolved
from cero.models.source import open_model
from cero.models.vision.vision import Vision
from scripts.kill_test import differences
from tests.commands import ROOT, needs_two_devices, rows, run, torchrun
from tests.envs.staging import staged
from tests.factories import make_config, save_random_model
from tests.test_guides import blocks
from tests.vision import parts
from tests.vision.seers import picture

pytestmark = pytest.mark.engines
AT_A_LETTER = f"rollout.stop={list('abcdefghijklmnopqrstuvwxyz')}"  # a random model seldom ends its turn
ROWS = [{"prompt": "What is it?", "image": picture(seed) if seed else None} for seed in range(4)]


@pytest.fixture
def train(seer, tmp_path, world):
    def train(name="run", *overrides, kind="idefics3", **arguments):
        values = make_config(seer(kind)).given() | {"output_dir": str(tmp_path / name)}
        small = ["allocator={name: uniform, group_size: 4, budget: 32}", "trainer.batch_rollouts=16"]
        small += ["rollout.max_new_tokens=4", "rollout.engine=transformers", "reward.score_truncated=true"]
        arguments = {"data": ROWS, "reward": "tests.vision.parts:by_the_file"} | arguments
        return cero.train(values, overrides=[*small, *overrides], **arguments)

    return train


@pytest.fixture
def encodings(monkeypatch):
    names, encode = [], Vision.encode
    monkeypatch.setattr(
        Vision, "encode", lambda self, model, some: names.extend(some) or encode(self, model, some)
    )
    return names


def test_the_guides_example_runs_as_typed(seer, tmp_path, monkeypatch, world):
    monkeypatch.chdir(tmp_path)
    [example] = blocks("images.md", "python")
    exec(example.replace("HuggingFaceTB/SmolVLM-256M-Instruct", str(seer())), {})
    [step] = rows(tmp_path / "runs/colours")
    assert step["batch_rollouts"] == 16 and step["logprob_gap"] < 1e-4
    processor = transformers.AutoProcessor.from_pretrained(tmp_path / "runs/colours/final")
    assert processor.image_processor.do_image_splitting is False and processor.image_seq_len == 4


def test_a_frozen_tower_encodes_each_image_once_for_sampling_reuse_a_reference_and_evaluation(
    train, encodings, tmp_path
):
    held_out = [{"prompt": "What is it?", "image": picture(9)}]
    result = train(
        "run", "reuse.updates=2", "loss.kl_coefficient=0.1", "rollout.engine=vllm", eval_data=held_out
    )
    assert len(encodings) == len(set(encodings)) == 4
    assert sum(step["replayed_rollouts"] for step in rows(result.output_dir)) > 0
    assert (
        cero.evaluate(result, overrides={"rollout.engine": "transformers"})["counts"]["held_out"]["samples"]
        > 0
    )
    assert main(["report", str(result.output_dir), "--output", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/jpeg") == len(set(re.findall(r'class="picture (\w+)"', page))) == 3


@pytest.mark.parametrize("trains_the_tower", [False, True])
def test_a_resume_is_exact_whatever_the_cache_holds(train, trains_the_tower):
    tower = f"model.train_vision={trains_the_tower}"
    whole = train("whole", tower)
    train("broken", tower, "trainer.max_steps=1", "model.image_cache_mib=0")
    assert differences(train("broken", tower).output_dir, whole.output_dir) == []


def test_a_teacher_sees_the_images_with_its_own_tower(train, seer, tmp_path):
    def first_kl(name, teacher):
        result = train(name, f"teacher.path={teacher}", "trainer.max_steps=1", kind="qwen3_vl")
        return rows(result.output_dir)[0]["teacher_kl"]

    other = transformers.AutoModelForImageTextToText.from_pretrained(seer("qwen3_vl"))
    other.model.visual.merger.linear_fc2.weight.data *= -1
    open_model(make_config(seer("qwen3_vl")).model).save(other, other.state_dict(), tmp_path / "other")
    assert abs(first_kl("same", seer("qwen3_vl"))) < 1e-5 and first_kl("differs", tmp_path / "other") > 1e-3
    blind = save_random_model(tmp_path / "blind", vocab_size=320)
    transformers.AutoTokenizer.from_pretrained(seer("qwen3_vl")).save_pretrained(blind)
    with pytest.raises(UserError, match="cannot see images"):
        first_kl("refused", blind)


def test_a_later_run_learns_from_the_successes_and_their_images(train, encodings):
    first = train("first", "rollout.max_new_tokens=64", AT_A_LETTER)
    encodings.clear()
    second = train("second", f"sft.data={first.output_dir}", "sft.held_out=0", "trainer.max_steps=0")
    shown = set(MARK.findall((first.output_dir / "successes.jsonl").read_text()))
    assert second.summary["sft_steps"] == 1 and shown == {name.mark for name in encodings} != set()


def test_trls_example_moves_over(train):
    """Its rows, its kinds of reward and its adapters."""

    def accuracy(completions, solution, **_):
        return [
            float(len(each[0]["content"]) % 2 == len(gold) % 2)
            for each, gold in zip(completions, solution, strict=True)
        ]

    def conversation(row):
        return {
            "prompt": [{"role": "system", "content": "Think."}, {"role": "user", "content": row["problem"]}]
        }

    columns = {"image": [picture(n) for n in range(4)], "problem": ["How many?"] * 4, "solution": ["$1$"] * 4}
    data = datasets.Dataset.from_dict(columns).map(conversation)
    lora = ["lora.rank=4", "lora.targets=[q_proj, v_proj]"]
    result = train("run", *lora, kind="smolvlm", data=data, reward=[think_format_reward, accuracy])
    assert json.loads((result.output_dir / "run.json").read_text())["facts"]["prompts"] == 4
    assert max(step["logprob_gap"] for step in rows(result.output_dir)) < 1e-4


def test_a_games_images_are_seen_in_every_turn(train, encodings):
    limits = [
        "rollout.max_new_tokens=200",
        AT_A_LETTER,
        "rollout.engine=vllm",
    ]
    result = train("run", *limits, "trainer.max_steps=1", data=None, reward=None, environment=parts.Lamp)
    assert rows(result.output_dir)[0]["logprob_gap"] < 1e-4
    assert {name.height for name in encodings} == {20, 30}


def test_an_agent_sends_images_in_all_three_apis(train, encodings):
    limits = ["rollout.max_new_tokens=8", "trainer.max_steps=1"]
    result = train("run", *limits, data=ROWS[1:], agent=parts.in_three_apis)
    [step] = rows(result.output_dir)
    assert (step["model_calls_mean"], step["crash_ratio"], step["environment_failures"]) == (3, 0, 0)
    assert step["logprob_gap"] < 1e-4 and len(encodings) == 3
    for sample in rows(result.output_dir, "samples.jsonl"):
        assert {each["content"] for each in sample["messages"] if each["role"] == "user"} == {
            sample["prompt"]
        }
    train("dry", *limits, data=ROWS[1:], agent=parts.in_three_apis, dry_run=True)


SERVER = {"mcp": [sys.executable, str(Path(__file__).with_name("camera_server.py"))]}


@pytest.mark.parametrize("tool", [parts.look, SERVER], ids=["function", "mcp"])
def test_a_tools_image_reaches_the_model_though_its_text_is_shortened(seer, store, tool):
    source = open_model(make_config(seer("qwen3_vl")).model)
    with staged("environment.max_output_characters=300", tools=[tool], source=source) as script:
        acting = script.episode(limit=2000).call("look", '{"where": "red"}')
    [(name, _)] = images_among(acting.rollout.token_ids)
    assert store.pixels(name).getpixel((0, 0)) == (255, 0, 0)
    assert acting.heard.endswith(f"x{name.mark}done") and "shortened" in acting.heard


@needs_two_devices
def test_two_ranks_of_which_one_has_no_image_make_one_ranks_update(seer, warm_environment, tmp_path):
    run(
        torchrun("-m", "tests.vision.two_ranks", seer(), seer("qwen3_vl"), tmp_path),
        warm_environment,
        cwd=ROOT,
    )
    errors = json.loads((tmp_path / "errors.json").read_text())
    assert len(errors) == 8 and max(errors.values()) < 1e-3, errors


def test_a_moved_run_is_evaluated_and_its_adapters_keep_their_settings_for_images(train, tmp_path):
    unsplit = "model.image_processor={do_image_splitting: false}"
    result = train(
        "run", "lora.rank=4", unsplit, "trainer.max_steps=1", eval_data=[{"prompt": "?", "image": picture(9)}]
    )
    moved = result.output_dir.rename(tmp_path / "moved")
    assert cero.evaluate(moved)["counts"]["held_out"]["samples"] > 0
    source = open_model(with_adapter_resolved(make_config(moved / "adapter")).model)
    assert source.vision.family.processor.do_image_splitting is False
