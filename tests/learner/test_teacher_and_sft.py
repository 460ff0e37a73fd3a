import functools

import numpy as np
import pytest
import torch

from cero.learner.loss import teacher_loss
from cero.learner.teacher import UNKNOWN_LOGPROB, Teacher
from cero.models.source import open_model
from cero.records import Group, Rollout
from tests.factories import make_config, save_random_model
from tests.learner.comparison import TOLERANCE
from tests.learner.distilling import imitation_errors, teacher_errors

pytestmark = pytest.mark.engines


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    """A model whose embeddings are padded to a size."""

    @functools.cache
    def folder(family, size):
        return save_random_model(tmp_path_factory.mktemp(family), family, vocab_size=size, hidden_size=64)

    return folder


@pytest.mark.parametrize(
    "overrides",
    [
        ["teacher.top_tokens=100000"],
        ["teacher.top_tokens=2", "rollout.temperature=0.7"],
        ["learner.zero_stage=3"],
        ["teacher.loss=sampled_token"],
    ],
    ids=" ".join,
)
def test_the_teachers_loss_and_gradient_match_the_formula(model_folder, world, overrides):
    errors = teacher_errors(model_folder(), model_folder("llama", tied=False), world, *overrides)
    assert max(errors.values()) < TOLERANCE, errors


@pytest.mark.parametrize(
    ("student", "teacher"), [(("qwen3", 320), ("gemma2", 384)), (("mistral", 384), ("qwen2", 320))]
)
def test_the_two_may_differ_in_padding_and_in_their_kind_of_forward_pass(sized, world, student, teacher):
    errors = teacher_errors(sized(*student), sized(*teacher), world)
    assert max(errors.values()) < TOLERANCE, errors


@pytest.mark.parametrize("family", ["qwen3", "mistral"])
def test_imitation_is_cross_entropy_whatever_the_samplers_temperature(model_folder, world, family):
    errors = imitation_errors(model_folder(family), world, "rollout.temperature=0.6")
    assert max(errors.values()) < TOLERANCE, errors


def test_a_token_in_the_students_padding_is_one_that_the_teacher_would_never_write(sized, world):
    config = make_config(sized("mistral", 384), f"teacher.path={sized('qwen2', 320)}")
    teacher = Teacher(
        config, open_model(make_config(config.teacher.path).model), open_model(config.model), world
    )
    rollout = Rollout(np.array([5, 350, 6], np.int32), np.zeros(3, np.float32))
    [group] = teacher.score([Group([1, 2], [rollout], [])])
    scores = group.rollouts[0].teacher
    assert scores.token_ids[:, 0].tolist() == [5, 350, 6] and scores.token_ids[:, 1:].max() < 320
    assert (scores.logprobs[:, 0] == UNKNOWN_LOGPROB).tolist() == [False, True, False]


def test_a_student_that_is_sure_of_a_token_that_the_teacher_rules_out_has_a_finite_loss():
    logits = torch.tensor([[60.0, 0.0, 0.0, -5.0]], requires_grad=True)
    teacher = torch.tensor([[-40.0, 50.0, 0.0, 0.0]]).log_softmax(-1)
    loss = teacher_loss(logits.log_softmax(-1)[:, :2], teacher[:, :2])
    loss.backward()
    assert loss.item() == pytest.approx(90) and logits.grad.isfinite().all()
