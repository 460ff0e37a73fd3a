"""An engine and a learner on one model."""

import numpy as np

from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.records import Group, GroupRequest, Sampling, Verdict
from cero.rollout.engine import start_engine
from tests.factories import make_config
from tests.reference import load_plain, response_logprobs

# The long prompt fills several of vLLM's cache blocks, so a stale prefix cache would show.
REQUESTS = [
    GroupRequest.of_tokens(list(range(100)), 5, 11),
    GroupRequest.of_tokens([3, 1, 4], 2, 12),
    GroupRequest.of_tokens([9], 1, 13),
]
SAMPLING = Sampling(max_new_tokens=12, temperature=0.7)


class Pair:
    def __init__(self, name, folder, world, *overrides):
        config = make_config(folder, f"rollout.temperature={SAMPLING.temperature}", *overrides)
        self.source = open_model(config.model)
        self.engine = start_engine(name, config.rollout, self.source, world.device, context=256)
        self.learner = Learner(config, self.source, world)
        self.sync()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.engine.close()  # on a GPU, a process can hold only one vLLM at a time

    def sync(self):
        self.engine.sleep()
        self.engine.wake(self.learner.named_weights())

    def sample(self, requests=REQUESTS, sampling=SAMPLING):
        done = dict(self.engine.generate(requests, sampling))
        return [done[index] for index in range(len(requests))]

    def groups(self):
        return [
            Group(
                request.prompt.token_ids, rollouts, [Verdict(n % 2, n % 2 == 1) for n in range(request.count)]
            )
            for request, rollouts in zip(REQUESTS, self.sample(), strict=True)
        ]


def largest_gap(groups, folder):
    model = load_plain(folder).requires_grad_(False)
    return max(
        np.abs(
            response_logprobs(model, group.prompt_ids, r.token_ids, SAMPLING.temperature).numpy() - r.logprobs
        ).max()
        for group in groups
        for r in group.rollouts
    )
