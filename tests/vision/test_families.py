"""Each family against transformers' own processor and forward pass, and its samplers against its learner."""

from contextlib import closing

import numpy as np
import peft
import pytest
import torch

from cero.chat.reading import read_messages
from cero.chat.renderer import Renderer
from cero.errors import UserError
from cero.images.names import ImageName
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.models.vision.families import FAMILIES
from cero.records import GroupRequest, Rollout, Sample, Sampling, Update
from cero.rollout.engine import choose_engine, start_engine
from tests.factories import make_config
from tests.reference import flatten
from tests.vision.seers import RECIPES, load_whole, picture, plain_inputs, plain_logprobs

pytestmark = [pytest.mark.engines, pytest.mark.usefixtures("store")]
QUICK = ("idefics3", "qwen3_vl")
KINDS = [pytest.param(kind, marks=() if kind in QUICK else pytest.mark.families) for kind in RECIPES]


def asking(*parts):
    content = [
        {"type": "text", "text": p} if isinstance(p, str) else {"type": "image", "image": p} for p in parts
    ]
    return [{"role": "user", "content": content}]


# The first two differ only in their pixels.
CHATS = [
    asking(picture(0), "Which?"),
    asking(picture(1), "Which?"),
    asking("Is", picture(0), "like", picture(2, 50, 20), "at all?"),
    asking("No image."),
]


def opened(folder, *overrides):
    config = make_config(folder, "model.images=true", *overrides)
    source = open_model(config.model)
    renderer = Renderer(source, config.data)
    return config, source, [renderer.prompt_ids(read_messages(chat)) for chat in CHATS]


def with_gradient(kind, folder, model, prompts, banned):
    """Two responses to each prompt. The plain model is left with their gradient."""
    rng, samples = np.random.default_rng(0), []
    for chat, prompt in zip(CHATS, prompts, strict=True):
        for advantage in (1.0, -0.5):
            response = rng.integers(0, 200, rng.integers(1, 6)).astype(np.int32)
            logprobs = plain_logprobs(model, plain_inputs(kind, folder, chat), response, banned)
            (-0.1 * advantage * logprobs.sum()).backward()
            samples.append(Sample(prompt, Rollout(response, logprobs.detach().numpy()), advantage, 0.1))
    return samples


def test_every_family_has_a_recipe():
    assert RECIPES.keys() == FAMILIES.keys()


@pytest.mark.parametrize("kind", RECIPES)
def test_the_tokens_are_those_of_the_models_own_processor(seer, kind):
    _, source, prompts = opened(seer(kind))
    for chat, prompt in zip(CHATS, prompts, strict=True):
        shown = [source.vision.config.image_token_id if token < 0 else token for token in prompt]
        assert shown == plain_inputs(kind, seer(kind), chat)["input_ids"][0].tolist()
    assert prompts[0] != prompts[1] and len(prompts[0]) == len(prompts[1])


@pytest.mark.parametrize("kind", QUICK)
def test_an_images_tokens_are_known_from_its_size_alone(seer, kind):
    _, source, _ = opened(seer(kind))
    for width, height in np.random.default_rng(0).integers(1, 150, (40, 2)).tolist():
        plain = plain_inputs(kind, seer(kind), asking(picture(0, width, height)))["input_ids"]
        expected = (plain == source.vision.config.image_token_id).sum()
        assert source.vision.placement(ImageName(width, height, "")).tokens == expected, (width, height)


@pytest.mark.parametrize("trains_the_tower", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_plain_pass(world, seer, kind, trains_the_tower, monkeypatch):
    config, source, prompts = opened(seer(kind), f"model.train_vision={trains_the_tower}")
    plain = load_whole(seer(kind))
    samples = with_gradient(kind, seer(kind), plain, prompts, source.banned_ids)
    with closing(Learner(config, source, world)) as learner:
        monkeypatch.setattr(learner.policy, "step", lambda _: 0.0)
        metrics = learner.learn(Update("rewards", [samples], 0.0))
        trained = {
            name: w.grad for name, w in learner.policy.engine.module.named_parameters() if w.grad is not None
        }
    assert metrics["logprob_gap"] < 1e-4
    assert any(name.startswith(source.vision.family.tower) for name in trained) == trains_the_tower
    theirs = flatten(plain.get_parameter(name).grad for name in trained)
    assert (flatten(grad.to_dense() for grad in trained.values()) - theirs).norm() < 1e-4 * theirs.norm()
    assert source.encoder.encoded == (0 if trains_the_tower else 3)


@pytest.mark.parametrize("name", ["vllm", "transformers"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_sampler_agrees_before_and_after_an_update_of_the_tower_too(world, seer, kind, name):
    rough = (kind, name) == ("qwen3_5", "vllm")  # which runs it only in bfloat16
    overrides = [f"rollout.engine={name}", "model.train_vision=true", *["model.dtype=bfloat16"] * rough]
    config, source, prompts = opened(seer(kind), *overrides, "trainer.max_logprob_gap=1")
    if (kind, name, world.device.type) == ("gemma3", "vllm", "cpu"):
        with pytest.raises(UserError, match="Gemma 3's images"):
            choose_engine(config.rollout, source, 1)
        return
    requests = [GroupRequest.of_tokens(prompt, 2, seed=0) for prompt in prompts]
    with (
        closing(start_engine(name, config.rollout, source, world.device, 256)) as engine,
        closing(Learner(config, source, world)) as learner,
    ):
        for step in (1, 2):
            engine.wake(learner.named_weights())
            samples = []
            for index, rollouts in engine.generate(requests, Sampling(6, 1.0)):
                drawn = np.concatenate([rollout.logprobs for rollout in rollouts])
                gap = np.abs(learner.logprobs(prompts[index], rollouts) - drawn).mean()
                assert gap < (0.1 if rough else 1e-4), (step, index)
                samples += [Sample(prompts[index], rollout, -1.0, 0.1) for rollout in rollouts]
            assert source.encoder.encoded == 3 * step
            engine.sleep()
            learner.learn(Update("rewards", [samples], 0.02))


@pytest.mark.parametrize("name", ["vllm", "transformers"])
def test_a_model_that_loves_the_image_token_never_writes_it(world, seer, name):
    config, source, prompts = opened(seer())
    [image_token], model = source.banned_ids, source.load()
    weights = model.state_dict()
    direction = torch.zeros(128).index_fill(0, torch.tensor(0), 1.0)
    weights["model.text_model.embed_tokens.weight"] += 100 * direction
    weights["lm_head.weight"][image_token] = 10 * direction
    assert model(torch.tensor([prompts[3]])).logits[0, -1].softmax(0)[image_token] > 0.99
    with closing(start_engine(name, config.rollout, source, world.device, 256)) as engine:
        engine.wake(weights.items())
        [(_, rollouts)] = engine.generate([GroupRequest.of_tokens(prompts[3], 4, 0)], Sampling(4, 1.0))
    assert not any(image_token in rollout.token_ids for rollout in rollouts)


@pytest.mark.filterwarnings("error:.*missing adapter keys")
@pytest.mark.parametrize("trains_the_tower", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_exports_load_in_transformers_and_peft(world, seer, tmp_path, kind, trains_the_tower):
    config, source, prompts = opened(seer(kind), "lora.rank=4", f"model.train_vision={trains_the_tower}")
    base = load_whole(seer(kind))
    samples = with_gradient(kind, seer(kind), base, prompts, source.banned_ids)
    with closing(Learner(config, source, world)) as learner:
        learner.learn(Update("rewards", [samples], 0.05))
        learner.export(tmp_path / "final")
        learner.export_adapters(tmp_path / "adapter")
        ours = learner.logprobs(samples[0].prompt_ids, [samples[0].rollout])
    assert np.abs(ours - samples[0].rollout.logprobs).max() > 0.01
    adapted = peft.PeftModel.from_pretrained(base, tmp_path / "adapter")
    tower = source.vision.family.tower
    assert (
        any(f".{tower[0]}." in name for name in peft.load_peft_weights(tmp_path / "adapter"))
        == trains_the_tower
    )
    inputs = plain_inputs(kind, tmp_path / "final", CHATS[0])
    for model in (load_whole(tmp_path / "final"), adapted.get_base_model()):
        theirs = plain_logprobs(model, inputs, samples[0].rollout.token_ids, source.banned_ids)
        assert np.allclose(ours, theirs.detach(), atol=1e-4)
    assert opened(tmp_path / "final")[2] == prompts
