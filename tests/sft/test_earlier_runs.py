"""A run's successes, written and read back."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cero.chat.message import Message
from cero.errors import UserError
from cero.records import Group, Problem, Prompt, Rollout, Verdict
from cero.runs.samples import group_sample, shorten
from cero.runs.successes import success_rows
from tests.envs.staging import Parrot, add, staged
from tests.envs.test_tokens import HERMES
from tests.setups import renderer_with, stopped
from tests.sft.showing import model, read, saved, texts, tokens, trained, user

WON, LOST = Verdict(1.0, True), Verdict(0.0, False)
SOURCE = model("qwen2_5")
RENDERER = renderer_with(SOURCE.tokenizer)


def encoded(text):
    return SOURCE.tokenizer(text, add_special_tokens=False)["input_ids"]


def response(*pieces, truncated=False):
    ids = [token for piece in (*pieces, "<|im_end|>") for token in encoded(piece)]
    return Rollout(np.array(ids, np.int32), np.zeros(len(ids), np.float32), stopped(truncated))


def asking(text):
    written = SOURCE.tokenizer.apply_chat_template([user(text)], tokenize=False, add_generation_prompt=True)
    return Prompt(Problem("id", text, ""), encoded(written), messages=(Message("user", text),))


def run(folder, successes=None, groups=(), config="{}", problem="Go."):
    """`groups` go to samples.jsonl, a step each."""
    (folder / "config.yaml").write_text(config)
    pq.write_table(pa.table({"text": [problem]}), folder / "prompts.parquet")
    samples = [group_sample(group, lambda rollout: shorten(rollout.text(SOURCE.decode))) for group in groups]
    saved(folder / "samples.jsonl", [{"step": n, "prompt_index": 0} | s for n, s in enumerate(samples, 1)])
    if successes is not None:
        saved(folder / "successes.jsonl", successes)
    return folder


def test_a_group_leaves_its_best_whole_success_and_a_failed_group_nothing(tmp_path):
    prompt, long = asking("Go."), "long " * 500
    rollouts = [response("no"), response("fine"), response("cut", truncated=True), response(long)]
    verdicts = [Verdict(9, False), WON, Verdict(3, True), Verdict(2, True)]
    groups = [Group(prompt.token_ids, rollouts, verdicts), Group(prompt.token_ids, rollouts, [LOST] * 4)]
    found = read(run(tmp_path, success_rows(1, [prompt] * 2, groups, RENDERER)))
    assert trained(found) == [[f"{long}<|im_end|>"]]


@pytest.mark.parametrize("keeps_messages", [True, False])
def test_the_same_model_gets_the_sampled_tokens_and_another_gets_the_text(tmp_path, keeps_messages):
    prompt, rollout = asking("Go."), response("a <th", "ink> b")  # which the tokenizer would spell otherwise
    prompt = prompt if keeps_messages else replace(prompt, messages=())
    run(tmp_path, success_rows(1, [prompt], [Group(prompt.token_ids, [rollout], [WON])], RENDERER))
    assert tokens(read(tmp_path, "data.instruction=").train[0]) == (
        prompt.token_ids,
        rollout.token_ids.tolist(),
        (),
    )
    assert trained(read(tmp_path, template="llama3"), "llama3") == [["a <think> b<|eot_id|>"]]


def test_an_episode_comes_back_with_its_tools_and_its_own_spacing(tmp_path):
    tight = HERMES.replace(": ", ":")
    with staged(tools=[add]) as script:
        acting = script.episode().say(tight).say("It is 5.")
        group = Group(acting.prompt.token_ids, [acting.rollout], [WON])
        run(tmp_path, success_rows(1, [acting.prompt], [group], script.renderer))
    assert tokens(read(tmp_path).train[0]) == (
        group.prompt_ids,
        acting.rollout.token_ids.tolist(),
        acting.rollout.given,
    )
    other = read(tmp_path, template="llama3_1")
    call = '{"name": "add", "parameters": {"a": 2, "b": 3}}'
    assert (
        trained(other, "llama3_1") == [[f"{call}<|eot_id|>", "It is 5.<|eot_id|>"]] and other.warnings == []
    )


@pytest.mark.parametrize("has_journal", [True, False])
def test_a_game_with_plain_calls_comes_back_from_either_file(tmp_path, has_journal):
    with staged("environment.calls=plain", tools=[add], factory=Parrot) as script:
        lost, won = script.episode().say("stop"), script.episode().say("add(1, 2)").say("stop")
        group = Group([], [lost.rollout, won.rollout], [LOST, WON])
        rows = success_rows(1, [won.prompt], [group], script.renderer) if has_journal else None
        run(tmp_path, rows, [group], "environment: {calls: plain}")
        found = read(tmp_path, task=script.task)
    assert trained(found) == [["add(1, 2)<|im_end|>", "stop<|im_end|>"]]
    assert texts(found)[0].replace("⟦", "").replace("⟧", "") == won.text


def test_an_example_that_the_runs_prompts_have_is_not_added_again(tmp_path):
    prompt = replace(
        asking("Go."), messages=tuple(map(Message, ["user", "assistant", "user"], ["Q", "A", "Go."]))
    )
    run(tmp_path, success_rows(1, [prompt], [Group([1], [response("Yes")], [WON])], RENDERER))
    found = read(tmp_path, "data.example=[Q, A]")
    assert texts(found)[0].count("user\nQ") == 1 and trained(found) == [["Yes<|im_end|>"]]


def test_an_older_run_gives_what_its_samples_have_whole_and_counts_the_rest(tmp_path):
    groups = [
        Group([], [response("no"), response("\\boxed{1}")], [LOST, WON]),
        Group([], [response("x" * 2000)], [WON]),
        Group([], [response("cut", truncated=True)], [WON]),
        Group([], [response("only tidy")], [Verdict(1.0, False, parts={"math": 0.0, "tidy": 1.0})]),
    ]
    found = read(f"{run(tmp_path, None, groups, problem='long ' * 400 + 'Go.')}?max_dropped=0.5")
    assert trained(found) == [["\\boxed{1}<|im_end|>"]] and "long " * 400 in texts(found)[0]
    (warning,) = found.warnings
    assert "left out 1 example (line 2)" in warning and "shortened the text" in warning


def test_a_run_that_gained_the_journal_midway_gives_each_success_once(tmp_path):
    prompt = asking("Go.")
    groups = [Group(prompt.token_ids, [response(text)], [Verdict(0.5, True)]) for text in "ab"]
    config = "reward: {function: 'own:score', success_threshold: 0.5}"
    run(tmp_path, success_rows(2, [prompt], groups[1:], RENDERER), groups, config)
    assert trained(read(tmp_path)) == [["a<|im_end|>"], ["b<|im_end|>"]]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("", "no success on record"),
        ("/samples.jsonl", "Give the run's folder"),
        ("/eval", "Give the run's folder"),
        ("/eval/step-000000.jsonl", "Give the run's folder"),
        ("?split=test", "does not apply"),
    ],
)
def test_neither_failures_nor_evaluations_are_imitated(tmp_path, ending, message):
    run(tmp_path, [], [Group([], [response("no")], [LOST])])
    (tmp_path / "eval").mkdir()
    saved(tmp_path / "eval/step-000000.jsonl", [{"prompt": "Go.", "response": "Yes", "reward": 1.0}])
    with pytest.raises(UserError, match=message):
        read(f"{tmp_path}{ending}")


def test_a_long_run_keeps_a_bounded_number_from_all_its_steps(monkeypatch):
    monkeypatch.setattr("cero.runs.successes.MOST_ROWS", 100)
    prompt = asking("Go.")
    group = Group(prompt.token_ids, [response("Yes")] * 2, [WON] * 2)
    steps = [step for step in range(1000) if success_rows(step, [prompt], [group], RENDERER, budget=2000)]
    assert 70 < len(steps) < 130 and steps[0] < 100 and steps[-1] > 900
