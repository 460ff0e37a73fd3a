"""Episodes are opened by the room in the engine's cache."""

import random
import threading
from dataclasses import replace

import pytest

from cero.config import load_config
from cero.config.loading import with_values
from cero.learner.grpo import Learner
from cero.records import GroupRequest, Sampling
from cero.training.setup import collector_on, start_collector
from tests.agents.scripted import chat, table
from tests.setups import opened


class Digits:
    def reset(self, seed):
        return self.step("")[0], {}

    def step(self, text):
        return "".join(random.choices("0123456789", k=150)), 0.0, False, False, {}


@pytest.mark.engines
def test_on_vllm_episodes_that_do_not_fit_together_do_not_evict_each_other(world, tmp_path):
    keys = [f"output_dir={tmp_path}", "environment.factory=<python>:Digits", "data.train=builtin:seeds"]
    keys += ["environment.exact=true", "environment.max_turns=6", f"rollout.stop={list('0123456789')}"]
    keys += ["rollout.max_new_tokens=900", "data.max_prompt_tokens=160"]
    config = load_config("tiny.yaml", [*keys, "eval.sets=[]", "rollout.engine=vllm"])
    if world.device.type != "cpu":
        pytest.skip("the cache's size is set for CPU")
    with opened(config, world, {"<python>:Digits": Digits}) as inputs:
        model = inputs.source.config
        token_bytes = 8 * model.num_hidden_layers * model.num_key_value_heads * model.head_dim
        small = with_values(config, {"rollout": {"cpu_kv_cache_gib": 3600 * token_bytes / 2**30}})
        by_room = start_collector(replace(inputs, config=small), world)
        task = replace(inputs.tasks[""], config=with_values(config, {"environment": {"concurrency": 12}}))
        all_open = replace(inputs, tasks={"": task})
        by_room.engine.wake((learner := Learner(config, inputs.source, world)).named_weights())
        ratios = []
        for collector in (by_room, collector_on(by_room.engine, config.rollout, all_open, world)):
            orders = [GroupRequest(prompt, 1, n) for n, prompt in enumerate(inputs.data.train[:12])]
            _, costs = collector.collect(orders, Sampling(900, 1.0))
            ratios.append(costs["computed_tokens"] / costs["distinct_tokens"])
        by_room.engine.close()
        learner.close()
    assert 0.95 < ratios[0] < 1.2 and ratios[1] > 1.8


def test_an_idle_engine_opens_more_than_its_cache_holds():
    together = threading.Barrier(4, timeout=60)

    def agent(base_url, api_key):
        chat(base_url, api_key, "Go.")
        together.wait()

    with table(agent, "3", "environment.retries=0") as played:
        played.collector.engine.cache_tokens = 100
        assert played.collect(played.order(count=4))[0].successes == 4
