"""A teacher that ends its turn with another token than the student."""

import json

import numpy as np
import pytest
import torch

from cero.batch.weighing import for_the_teacher
from cero.learner.end_tokens import ANY_END, EndTokens
from cero.learner.teacher import Teacher
from cero.models.source import open_model
from cero.records import Group, Rollout
from cero.training.preflight.stages import open_teacher
from cero.training.start import train
from tests.commands import rows
from tests.factories import make_config
from tests.learner.comparison import TOLERANCE
from tests.learner.distilling import SMALL, all_logprobs, plain_kl, update_errors
from tests.models.odd_ends import END, TURN_END, save_with_turn_end
from tests.reference import load_plain, response_logprobs
from tests.training.staged import configured

pytestmark = pytest.mark.engines
END_ID, TURN_END_ID = 258, 260


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return save_with_turn_end(tmp_path_factory.mktemp("base"), writes=END, template_ends=TURN_END)


@pytest.fixture(scope="module")
def instruct(tmp_path_factory):
    """It computes what `base` does. As Qwen's instruct models do, it stops at both tokens and writes one."""
    folder = save_with_turn_end(tmp_path_factory.mktemp("instruct"), writes=TURN_END, template_ends=TURN_END)
    (folder / "generation_config.json").write_text(json.dumps({"eos_token_id": [TURN_END_ID, END_ID]}))
    return folder


def open_pair(student, teacher, *overrides):
    config = make_config(student, f"teacher.path={teacher}", *SMALL, *overrides)
    source = open_model(config.model)
    return config, source, open_teacher(config, source, 100)


def group_of(model, prompt, *responses):
    """Each response is its tokens, and the spans that an environment wrote."""
    rollouts = []
    for tokens, given in responses:
        token_ids = np.array(tokens, np.int32)
        logprobs = response_logprobs(model, prompt, token_ids, 1.0).detach().numpy()
        rollouts.append(Rollout(token_ids, logprobs, given=given))
    return Group(prompt, rollouts, [], [1.0] * len(rollouts))


def test_a_teacher_that_differs_only_in_its_end_token_agrees_at_every_turn(base, instruct, world):
    config, student, teacher = open_pair(base, instruct, f"model.tokenizer={instruct}")
    assert student.stop_ids == teacher.stop_ids
    prompt = student.tokenizer.encode("What is 2 + 3?<|answer|>")
    turns = student.tokenizer.encode("5<|end|>What is 4 + 4?<|answer|>8<|end|>")
    group = group_of(load_plain(base), prompt, (turns, ((2, len(turns) - 2),)))
    [rollout] = Teacher(config, teacher, student, world).score([group])[0].rollouts
    assert rollout.teacher.token_ids[[1, 3], 0].tolist() == [ANY_END, ANY_END]
    assert np.abs(rollout.teacher_log_ratio).max() < 0.01


def with_one_end(logprobs):
    """Over the tokens that both models have."""
    merged = logprobs[:, :TURN_END_ID].clone()
    merged[:, END_ID] = logprobs[:, [END_ID, TURN_END_ID]].logsumexp(1)
    return torch.cat([merged, logprobs[:, TURN_END_ID + 1 :]], 1)


@pytest.mark.parametrize(("family", "padding", "kept"), [("qwen3", 0, 100_000), ("mistral", 3, 100)])
def test_the_loss_and_its_gradient_count_all_end_tokens_as_one(
    model_folder, world, tmp_path, family, padding, kept
):
    student = save_with_turn_end(
        tmp_path / "s", writes=END, template_ends=TURN_END, start=model_folder("llama")
    )
    teacher = save_with_turn_end(
        tmp_path / "t", writes=TURN_END, template_ends=TURN_END, padding=padding, start=model_folder(family)
    )
    config, source, opened = open_pair(student, teacher, f"teacher.top_tokens={kept}")
    model = load_plain(student)
    responses = [([7, 8, END_ID], ()), ([9, TURN_END_ID], ()), (list(range(20, 40)), ())]
    groups = [group_of(model, [5, 6], *responses)]
    scored = Teacher(config, opened, source, world).score(groups)
    assert any((rollout.teacher.token_ids[:, 1:] == ANY_END).any() for rollout in scored[0].rollouts)
    ours, tokens = all_logprobs(model, groups, 1.0)
    with torch.no_grad():
        theirs, _ = all_logprobs(load_plain(teacher), groups, 1.0)
    loss = plain_kl(
        with_one_end(ours), with_one_end(theirs), tokens.where(tokens != TURN_END_ID, END_ID), kept
    )
    errors = update_errors(config, world, for_the_teacher(scored, config, 0.01), model, loss)
    assert max(errors.values()) < TOLERANCE, errors


def test_models_that_end_alike_are_compared_token_by_token_unless_sft_parts_them(base, instruct):
    for model in (base, instruct):
        config, student, teacher = open_pair(model, model)
        assert len(student.stop_ids) == 2 and EndTokens.between(student, teacher, config) is None
    for model, is_parted in ((base, True), (instruct, False)):
        config, student, teacher = open_pair(model, model, "sft.data=shown.jsonl")
        assert (EndTokens.between(student, teacher, config) is not None) == is_parted


def test_the_teacher_reads_its_own_end_in_a_history_but_not_for_the_first_token(instruct, tmp_path):
    config, student, teacher = open_pair(
        save_with_turn_end(tmp_path, writes=END, template_ends=END), instruct
    )
    history = torch.tensor([END_ID, 5, END_ID, 6])
    read = EndTokens.between(student, teacher, config).as_teacher_reads(history, torch.arange(4))
    assert read.tolist() == [END_ID, 5, TURN_END_ID, 6]


def test_a_run_under_a_teacher_at_whose_end_token_the_student_does_not_stop(world, tmp_path):
    student = save_with_turn_end(tmp_path / "student", writes=END, template_ends=END)
    teacher = save_with_turn_end(tmp_path / "teacher", writes=TURN_END, template_ends=TURN_END, padding=3)
    settings = f"model.path={student}", f"teacher={{path: {teacher}, updates: 1, lr: 1e-9}}"
    summary = train(
        configured(tmp_path / "run", *settings, "eval.temperature=0", "allocator.budget=32"), world
    )
    assert summary["teacher_accuracy"] == summary["student_accuracy"] > 0
    assert all(abs(row["teacher_kl"]) < 0.01 and row["loss"] < 0.01 for row in rows(tmp_path / "run"))
