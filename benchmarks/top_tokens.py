"""What `teacher.top_tokens` loses against the whole vocabulary, on SmolLM2: `python -m benchmarks.top_tokens`."""

from dataclasses import replace

import numpy as np
import torch

from cero.config import load_config
from cero.config.learner import ModelConfig
from cero.distributed.world import World
from cero.learner.loss import teacher_loss
from cero.learner.teacher import Teacher
from cero.models.source import open_model
from cero.records import Group, GroupRequest, Sampling
from cero.rollout.transformers_engine import TransformersEngine

KEPT, NEW_TOKENS = (2, 4, 16, 64, 256), 48
TOPICS = {
    "maths": (
        "A shop sells pens at 3 dollars each. What do 17 pens cost? Think step by step.",
        "Solve 5x + 4 = 39.",
        "A train covers 180 km in 3 hours. How far does it go in 5 hours?",
        "What is 15% of 240? Show your work.",
    ),
    "prose": (
        "Write the opening of a story about a lighthouse.",
        "Suggest a plan for a rainy weekend.",
        "Describe an imaginary city.",
        "Why do people keep diaries?",
    ),
}


def main() -> None:
    config, world = load_config("demo_teacher.yaml", ["teacher.top_tokens=1000000"]), World.alone()
    source = open_model(config.model)
    teacher = Teacher(config, open_model(ModelConfig(path=str(config.teacher.path))), source, world)
    engine, model = TransformersEngine(config.rollout, source, world.device), source.load()
    for topic, questions in TOPICS.items():
        chats = [[{"role": "user", "content": question}] for question in questions]
        prompts = source.tokenizer.apply_chat_template(chats, add_generation_prompt=True)["input_ids"]
        requests = [
            GroupRequest.of_tokens(prompt, 2, seed=10 * place) for place, prompt in enumerate(prompts)
        ]
        drawn = engine.generate(requests, Sampling(NEW_TOKENS, 1.0))
        groups = teacher.score([Group(prompts[place], rollouts, []) for place, rollouts in drawn])
        singles = [replace(group, rollouts=[rollout]) for group in groups for rollout in group.rollouts]
        ours = torch.cat([_logprobs(model, single) for single in singles])
        scores = [rollout.teacher for group in groups for rollout in group.rollouts if rollout.teacher]
        tokens = torch.from_numpy(np.concatenate([each.token_ids for each in scores])).long()
        theirs, ours_in_order = (
            torch.from_numpy(np.concatenate([each.logprobs for each in scores])),
            ours.gather(1, tokens),
        )
        whole = (ours_in_order.exp() * (ours_in_order - theirs)).sum(-1).mean()
        exact = _gradient(whole, model)
        print(f"{topic}: {len(tokens)} tokens, with a KL of {whole.item():.3f} nats a token")
        for kept in KEPT:
            loss = teacher_loss(ours_in_order[:, :kept], theirs[:, :kept]).mean()
            cosine = torch.cosine_similarity(_gradient(loss, model), exact, dim=0)
            print(
                f"  {kept:>3} kept: {(loss / whole).item():.0%} of the KL, and a cosine of {cosine:.3f} to its gradient"
            )


def _logprobs(model: torch.nn.Module, single: Group) -> torch.Tensor:
    response = single.rollouts[0].token_ids.tolist()
    inputs = torch.tensor([single.prompt_ids + response[:-1]])
    return model(inputs, logits_to_keep=len(response)).logits[0].log_softmax(-1)


def _gradient(loss: torch.Tensor, model: torch.nn.Module) -> torch.Tensor:
    parts = torch.autograd.grad(loss, list(model.parameters()), retain_graph=True)
    return torch.cat([part.flatten() for part in parts]).double()


if __name__ == "__main__":
    main()
