"""The learner's gradient under a teacher and under demonstrations, against the formulas on full logits."""

from dataclasses import replace

import numpy as np
import torch

from cero.batch.sft import evenly_weighed
from cero.batch.weighing import for_the_teacher
from cero.data.sft.example import SftExample
from cero.learner.grpo import Learner
from cero.learner.teacher import Teacher
from cero.models.source import open_model
from cero.records import Update
from tests.factories import make_config, make_groups
from tests.learner.comparison import record_gradients, relative_error
from tests.reference import flatten, load_plain

SMALL = ("learner.micro_batch_tokens=60", "learner.logit_chunk_tokens=7", "optimizer.max_grad_norm=0")


def groups_with_given_spans(model, temperature):
    def with_a_span(rollout):
        return replace(rollout, given=((2, 5),)) if len(rollout.token_ids) > 6 else rollout

    groups = make_groups(model, temperature=temperature)
    return [replace(group, rollouts=list(map(with_a_span, group.rollouts))) for group in groups]


def all_logprobs(model, groups, temperature):
    """[sampled tokens, vocabulary], and the tokens."""
    rows, tokens = [], []
    for group in groups:
        for rollout in group.rollouts:
            ids = torch.tensor([*group.prompt_ids, *rollout.token_ids.tolist()])
            logits = model(ids[None]).logits[0, len(group.prompt_ids) - 1 : -1] / temperature
            rows.append(logits.log_softmax(-1)[rollout.sampled])
            tokens += rollout.token_ids[rollout.sampled].tolist()
    return torch.cat(rows).double(), torch.tensor(tokens)


def plain_kl(ours, theirs, tokens, kept):
    """With the sampled token and the teacher's likeliest apart, and all others as one."""
    shared, total = min(ours.shape[1], theirs.shape[1]), 0
    for student, teacher, token in zip(ours, theirs, tokens.tolist(), strict=True):
        others = [other for other in teacher[:shared].argsort(descending=True).tolist() if other != token]
        apart = [token, *others[: kept - 1]]
        total = total + (student[apart].exp() * (student[apart] - teacher[apart])).sum()
        rests = [row[np.setdiff1d(np.arange(len(row)), apart)].exp().sum() for row in (student, teacher)]
        if rests[0] > 0:
            total = total + rests[0] * (rests[0] / rests[1]).log()
    return total / len(tokens)


def teacher_errors(student, teacher, world, *overrides):
    config = make_config(student, f"teacher.path={teacher}", *SMALL, *overrides)
    model, temperature, source = load_plain(student), config.rollout.temperature, open_model(config.model)
    groups = groups_with_given_spans(model, temperature)
    scorer = Teacher(config, open_model(make_config(teacher).model), source, world)
    scored = [replace(group, advantages=[1.0] * len(group.rollouts)) for group in scorer.score(groups)]
    scorer.close()
    ours, tokens = all_logprobs(model, groups, temperature)
    with torch.no_grad():
        theirs, _ = all_logprobs(load_plain(teacher), groups, temperature)
    if config.teacher.loss == "kl":
        loss = plain_kl(ours, theirs, tokens, config.teacher.top_tokens)
    else:
        drawn, judged = (each[range(len(tokens)), tokens] for each in (ours, theirs))
        loss = -((judged - drawn.detach()) * (drawn - drawn.detach()).exp()).mean()
    return update_errors(config, world, for_the_teacher(scored, config, 0.01), model, loss)


def imitation_errors(student, world, *overrides):
    config, model = make_config(student, *SMALL, *overrides), load_plain(student)
    groups = groups_with_given_spans(model, 1.0)
    examples = [
        SftExample(group.prompt_ids, replace(rollout, logprobs=np.zeros_like(rollout.logprobs)))
        for group in groups
        for rollout in group.rollouts
    ]
    loss = torch.nn.functional.nll_loss(*all_logprobs(model, groups, 1.0))
    return update_errors(config, world, Update("sft", [evenly_weighed(examples)], 0.01), model, loss)


def update_errors(config, world, update, model, loss):
    learner = Learner(config, open_model(config.model), world)
    gradients, errors = record_gradients(learner.policy), {}
    if update.objective == "sft":
        errors["measured"] = abs(learner.sft_loss(update.mini_batches[0]) / loss.item() - 1)
    errors["loss"] = abs(learner.learn(update)["loss"] / loss.item() - 1)
    learner.close()
    loss.backward()
    return errors | {"gradient": relative_error(gradients[0], flatten(p.grad for p in model.parameters()))}
