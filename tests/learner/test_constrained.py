"""Sampling under a grammar, and the learner's gradient against one on plainly masked logits."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from cero.batch.storage import load_groups, store_groups
from cero.batch.weighing import for_rewards, for_the_teacher
from cero.chat.formats import sequence
from cero.learner.grpo import Learner
from cero.learner.teacher import Teacher
from cero.models.source import open_model
from cero.records import Constrained, Group, Sampling, Verdict
from cero.rollout.engine import start_engine
from cero.rollout.rows import Endings, Row
from tests.factories import make_config, save_random_model
from tests.learner.distilling import SMALL, plain_kl, update_errors
from tests.reference import load_plain

pytestmark = pytest.mark.engines
PROMPT = [5, 6, 7]
# Which digits each grammar allows, so that the reference needs no xgrammar. It takes two to four of them.
DIGITS = {"low": "012", "high": "2789"}
KINDS = ["low", "high", None, "low", "high", "low"]


def grammar(kind):
    pattern = {"type": "regex", "pattern": f"[{DIGITS[kind]}]{{2,4}}"}
    return json.dumps({"type": "structural_tag", "format": sequence(pattern)})


def sampled(config, world, begun=()):
    """A group whose rollouts share their first node under three masks."""
    source = open_model(config.model)
    engine = start_engine(config.rollout.engine, config.rollout, source, world.device, 32)
    engine.wake(load_plain(config.model.path).state_dict().items())
    rows = [
        Row(0, [*PROMPT, *begun], seed, [*begun], [0.0] * len(begun), grammar=grammar(kind) if kind else "")
        for seed, kind in enumerate(KINDS)
    ]
    with engine.decoding(Endings(Sampling(6, config.rollout.temperature), source, ()), False) as decoding:
        for row in rows:
            decoding.add(row)
        while decoding.busy:
            list(decoding.advance())
    engine.close()
    rollouts = [
        replace(
            row.rollout(),
            constraints=(Constrained(0, len(row.token_ids), row.grammar),) if row.grammar else (),
        )
        for row in rows
    ]
    return Group(PROMPT, rollouts, [Verdict(0.0, False)] * len(rows), [1.0, -0.5, 0.25, -1.0, 2.0, 0.5])


def masked_logprobs(folder, group, config):
    """The model, its [tokens, vocabulary] log-probs, and the tokens."""
    model, tokenizer, rows = load_plain(folder), open_model(config.model).tokenizer, []
    for rollout, kind in zip(group.rollouts, KINDS, strict=True):
        ids = torch.tensor([*PROMPT, *rollout.token_ids.tolist()])
        for place, logits in enumerate(model(ids[None]).logits[0, len(PROMPT) - 1 : -1]):
            allowed = list(range(len(logits)))
            if kind:
                allowed = tokenizer.convert_tokens_to_ids(list(DIGITS[kind])) * (place < 4)
                allowed += [tokenizer.eos_token_id] * (place >= 2)
            bias = torch.full_like(logits, -1e4).index_fill(0, torch.tensor(allowed), 0)
            rows.append((logits / config.rollout.temperature + bias).double().log_softmax(-1))
    return (
        model,
        torch.stack(rows),
        torch.as_tensor(np.concatenate([r.token_ids for r in group.rollouts])).long(),
    )


@pytest.mark.parametrize(
    ("engine", "family"), [("vllm", "qwen3"), ("transformers", "qwen3"), ("transformers", "gemma2")]
)
def test_the_sampler_and_the_gradient_are_those_of_the_masked_model(world, model_folder, engine, family):
    folder = model_folder(family)
    config = make_config(folder, f"rollout.engine={engine}", "rollout.temperature=1.3", *SMALL)
    [group] = load_groups(store_groups([sampled(config, world)]))
    model, logprobs, tokens = masked_logprobs(folder, group, config)
    chosen = logprobs[range(len(tokens)), tokens]
    drawn = np.concatenate([rollout.logprobs for rollout in group.rollouts])
    assert np.abs(chosen.detach().numpy() - drawn).max() < 1e-4
    advantages = torch.as_tensor(np.repeat(group.advantages, [len(r.token_ids) for r in group.rollouts]))
    loss = -(advantages * (chosen - chosen.detach()).exp()).mean()
    assert max(update_errors(config, world, for_rewards([group], config, 0.01), model, loss).values()) < 1e-4


def test_without_its_grammar_a_rollout_trips_the_guard(world, model_folder):
    config = make_config(model_folder(), "rollout.engine=transformers")
    group = sampled(config, world)
    bare = replace(group, rollouts=[replace(rollout, constraints=()) for rollout in group.rollouts])
    learner = Learner(config, open_model(config.model), world)
    with pytest.raises(RuntimeError, match="out of sync"):
        learner.learn(for_rewards([bare], config, 0.01))
    learner.close()


@pytest.mark.parametrize("engine", ["vllm", "transformers"])
def test_a_partial_rollout_goes_on_from_the_middle_of_its_grammar(world, model_folder, engine):
    config = make_config(model_folder(), f"rollout.engine={engine}")
    tokenizer = open_model(config.model).tokenizer
    begun = tokenizer.convert_tokens_to_ids(list("2222"))
    ends = [r.token_ids[4:].tolist() for r in sampled(config, world, begun).rollouts if r.constraints]
    assert ends == [[tokenizer.eos_token_id]] * 5


def test_a_teacher_with_a_larger_vocabulary_is_under_the_same_grammar(world, model_folder, tmp_path):
    teacher = save_random_model(
        tmp_path, "llama", vocab_size=open_model(make_config(model_folder()).model).config.vocab_size + 40
    )
    config = make_config(model_folder(), f"teacher.path={teacher}", "rollout.engine=transformers", *SMALL)
    group = replace(sampled(config, world), advantages=[1.0] * len(KINDS))
    scorer = Teacher(config, open_model(make_config(teacher).model), open_model(config.model), world)
    scored = scorer.score([group])
    scorer.close()
    model, ours, tokens = masked_logprobs(model_folder(), group, config)
    theirs = masked_logprobs(teacher, group, config)[1].detach()
    loss = plain_kl(ours, theirs, tokens, config.teacher.top_tokens)
    assert (
        max(update_errors(config, world, for_the_teacher(scored, config, 0.01), model, loss).values()) < 1e-3
    )
