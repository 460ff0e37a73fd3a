"""Whole runs under users' own rewards, and from the objects that their scripts pass."""

import peft
import pytest
import torch

import cero
from cero.allocation.simulation.trace import read_visits
from cero.errors import RewardError, UserError
from cero.models.builtin import WEIGHTS
from cero.models.tiny import tiny_tokenizer
from cero.report import write_report
from scripts.kill_test import differences
from tests.commands import ROOT, needs_two_devices, rows, run, train_command
from tests.reference import flatten, load_plain

pytestmark = pytest.mark.engines
DOORS = [{"prompt": f"Make up a code for door {door}.", "spot": (door, {1: (2,)})} for door in range(10, 42)]
SMALL = {
    "rollout.engine": "transformers",
    "eval.sets": [],
    "trainer.batch_rollouts": 32,
    "trainer.max_steps": 3,
}


def train(folder, reward, overrides=(), **options):
    settings = SMALL | {"output_dir": folder, "allocator.name": "uniform"} | dict(overrides)
    return cero.train("tiny.yaml", data=DOORS, reward=reward, overrides=settings, **options)


def even(response):
    return len(response) % 2 == 0


@pytest.mark.parametrize("overrides", [{}, {"allocator.name": "cero_learned", "rollout.carry_over": True}])
def test_a_judge_that_goes_down_loses_no_step(tmp_path, overrides):
    outage = [2]

    async def judge(completions, trainer_state):
        if trainer_state.global_step in outage:
            raise ConnectionError("the judge is down")
        return [len(text) / 7 for text in completions]

    overrides = overrides | {"reward.retry_seconds": 0}
    with pytest.raises(RewardError, match=r"the judge is down\nThe run is saved at step 2"):
        train(tmp_path / "broken", judge, overrides)
    outage.clear()
    for name in ("broken", "whole"):
        train(tmp_path / name, judge, overrides)
    assert differences(tmp_path / "broken", tmp_path / "whole") == []


@needs_two_devices
def test_on_two_ranks_one_failure_saves_and_a_batch_wide_call_has_every_ranks_completions(
    warm_environment, tmp_path
):
    settings = [f"{key}={value}" for key, value in SMALL.items()]
    settings += [
        "reward.function=tests.worker_rewards:down_on_rank_1",
        "reward.retries=0",
        "reward.score_truncated=true",
    ]
    command = train_command(tmp_path, *settings, nproc=2)
    assert (
        "saved at step 1" in run(command, warm_environment | {"FAILING_RANK": "1"}, expect=1, cwd=ROOT).stderr
    )
    run([*command, "reward.per=batch"], warm_environment, cwd=ROOT)
    assert [step["reward_mean"] for step in rows(tmp_path)] == [16, 32, 32]


def test_what_a_function_is_given_and_told_and_a_change_to_it(tmp_path, capfd):
    def reward(completions, spot, trainer_state):
        assert trainer_state.max_steps == 3 and spot[0][1] == {1: (2,)} and isinstance(spot[0], tuple)
        return [1 if spot[0][0] % 2 else None] * len(completions)

    train(tmp_path, reward, {"reward.score_truncated": True, "trainer.batch_rollouts": 192})
    screen, steps = capfd.readouterr().err, rows(tmp_path)
    assert "Success is decided by reward, at 1 or more" in screen and "has changed" not in screen
    assert all(step["reward_mean"] == 1 and 0 < step["unscored_ratio"] < 1 for step in steps)

    def reward(completions):
        return [1] * len(completions)

    train(tmp_path, reward, {"trainer.max_steps": 4, "trainer.batch_rollouts": 192})
    assert "the code of the reward reward has changed" in capfd.readouterr().err


@pytest.mark.learning
def test_cero_learned_learns_from_a_judges_score(tmp_path):
    def score(response):
        return 6 + 4 * sum(digit in "01234" for digit in response) / max(1, len(response))

    learned = {"allocator.name": "cero_learned", "loss.posterior_scale": 0.25, "reward.score_truncated": True}
    train(tmp_path, score, learned | {"optimizer.lr": 1e-3, "trainer.max_steps": 16})
    steps = rows(tmp_path)
    assert sum(step["reward_mean"] for step in steps[-4:]) / 4 > 9, "it starts at 8"
    assert 0.2 < sum(step["observed_pass_rate"] for step in steps[:4]) / 4 < 0.8
    observed = sum(step["observed_pass_rate"] * step["batch_rollouts"] for step in steps)
    assert read_visits(tmp_path / "history.csv")[:, 2].sum() == round(observed)


@pytest.mark.parametrize("reward", [0.0, 1.0])
def test_reuse_leaves_the_model_as_it_is_while_all_rewards_are_equal(tmp_path, reward):
    settings = {"reuse.auto": True, "reward.score_truncated": True}
    result = train(tmp_path, lambda response: reward, settings)
    before, after = (flatten(load_plain(path).parameters()) for path in (WEIGHTS / "tiny", result.model_path))
    assert torch.equal(before, after)


def adapted():
    torch.manual_seed(0)
    settings = peft.LoraConfig(
        r=2, lora_alpha=3, target_modules=["q_proj", "up_proj"], init_lora_weights=False
    )
    return peft.get_peft_model(load_plain(WEIGHTS / "tiny"), settings)


def weights(model):
    return flatten(model.parameters())


def test_a_model_object_is_trained_as_it_stands(tmp_path):
    model = adapted().merge_and_unload()
    result = train(tmp_path, even, {"optimizer.lr": 1e-9}, model=model)
    assert torch.allclose(weights(load_plain(result.model_path)), weights(model), atol=1e-6)
    assert train(tmp_path, even, {"optimizer.lr": 1e-9}, model=model).summary == result.summary
    model.name_or_path = ""
    with pytest.raises(UserError, match="Pass its tokenizer"):
        train(tmp_path / "other", even, model=model)


@pytest.mark.parametrize("given", ["folder", "object"])
def test_adapters_go_on_from_where_they_were_and_the_kl_is_to_that_start(tmp_path, given):
    adapted().save_pretrained(tmp_path / "start")
    options = (
        {"model": tmp_path / "start"}
        if given == "folder"
        else {"model": adapted(), "tokenizer": tiny_tokenizer()}
    )
    result = train(
        tmp_path / "run", even, {"loss.kl_coefficient": 0.1, "loss.baseline": "posterior"}, **options
    )
    start, final = weights(adapted().merge_and_unload()), weights(load_plain(result.model_path))
    assert 0 < (final - start).norm() < 0.05 * (start - weights(load_plain(WEIGHTS / "tiny"))).norm()
    assert rows(result.output_dir)[0]["kl"] < 1e-9
    again = peft.AutoPeftModelForCausalLM.from_pretrained(result.output_dir / "adapter").merge_and_unload()
    assert torch.allclose(weights(again), final, atol=1e-6)
    overrides = {"rollout.engine": "transformers", "eval.samples": 2}
    config = result.output_dir / "config.yaml"
    scores = [
        cero.evaluate(each, data=DOORS, reward=even, config=config, overrides=overrides)
        for each in (result, *[result.output_dir / "adapter"] * (given == "folder"))
    ]
    assert scores[0] == scores[-1]


def test_adapters_that_are_more_than_lora_are_refused(tmp_path):
    settings = peft.LoraConfig(target_modules=["q_proj"], use_dora=True)
    peft.get_peft_model(load_plain(WEIGHTS / "tiny"), settings).save_pretrained(tmp_path / "start")
    with pytest.raises(UserError, match=r"more than plain LoRA \(use_dora\)"):
        train(tmp_path / "run", even, model=tmp_path / "start")


def test_reasoning_gyms_own_answers_score_through_the_example(tmp_path, monkeypatch):
    gym = pytest.importorskip("reasoning_gym", reason="the bench extra is not installed")
    from examples import gym_task

    verdicts = []
    dataset = gym.create_dataset("rearc", size=4, seed=0)

    def reward(entry):
        verdicts.append(gym_task.scorer(dataset)(entry["answer"], entry))
        return verdicts[-1]

    settings = SMALL | {"output_dir": tmp_path, "trainer.max_steps": 1, "data.max_prompt_tokens": 8000}
    settings |= {
        "reward.score_truncated": True,
        "allocator.max_rollouts": 2,
        "allocator.rollouts_per_prompt": 2,
        "trainer.batch_rollouts": 2,
    }
    cero.train("tiny.yaml", data=gym_task.rows(dataset), reward=reward, overrides=settings)
    assert set(verdicts) == {1}


@pytest.mark.engines
def test_the_report_shows_the_columns_that_a_reward_read_and_the_learners_curves(world, tmp_path):
    data = [{"prompt": f"{n} + 1?", "shelf": f"<b>{n}</b>", "unread": "private"} for n in range(4)]
    keys = {"output_dir": tmp_path, "rollout.engine": "transformers", "trainer.max_steps": 1, "eval.sets": []}
    cero.train("tiny.yaml", data=data, reward=lambda response, shelf: len(response) % 2, overrides=keys)
    write_report([tmp_path], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<code>shelf</code>: <bdi>&lt;b&gt;" in page and "private" not in page
    assert all(f"<h3>{title}</h3>" in page for title in ("Loss", "Gradient norm", "Clip fraction"))
