"""A few runs in which every two features meet. A new feature joins by a line in FACTORS and one in `settings`."""

import random
from itertools import combinations, product

from cero.config.section import merged

FACTORS = {
    "way": ["file", "dict", "object", "command"],
    "environment": ["none", "tools", "class", "agent", "typed_agent"],
    "sft": [False, True],
    "teacher": [False, True],
    "tasks": [False, True],
    "lora": [False, True],
    "reuse": [False, True],
    "partial": [False, True],
    "images": [False, True],
    "ranks": [1, 2],
    "engine": ["transformers", "vllm"],
}
ENVIRONMENTS = {
    "none": {},
    "tools": {"tools": ["tests.envs.table:roll"], "max_turns": 3, "exact": True},
    "class": {"factory": "tests.envs.table:Table", "max_turns": 3, "exact": True},
    "agent": {"agent": "tests.joins.parts:agent", "exact": True},
    "typed_agent": {"agent": "tests.joins.parts:typed_agent", "exact": True},
}
REWARD = {"function": "tests.joins.parts:coin", "score_truncated": True}
BUDGET, BATCH = 80, 16
CANDIDATES = 200


def pairs_in(case):
    return set(combinations(case.items(), 2))


def all_pairs():
    values = [[(name, value) for value in values] for name, values in FACTORS.items()]
    return {pair for one, other in combinations(values, 2) for pair in product(one, other)}


def covering_cases(seed=0):
    """Each is the one of some random cases that has the most pairs yet to meet."""
    rng, missing, cases = random.Random(seed), all_pairs(), []
    while missing:
        drawn = [{name: rng.choice(values) for name, values in FACTORS.items()} for _ in range(CANDIDATES)]
        cases.append(max(drawn, key=lambda case: len(pairs_in(case) & missing)))
        missing -= pairs_in(cases[-1])
    return cases


def name_of(case):
    return "-".join(name if value is True else str(value) for name, value in case.items() if value)


def settings(case, inputs):
    """`inputs` is the folder of the model and the data."""
    rows = str(inputs / "rows.json")
    task = {"data": {"train": rows}, "reward": REWARD, "environment": ENVIRONMENTS[case["environment"]]}
    values = {
        "model": {"path": str(inputs / "model"), "dtype": "float32"},
        "data": {"instruction": "", "max_prompt_tokens": 64},
        "allocator": {"budget": BUDGET, "rollouts_per_prompt": 2, "max_rollouts": 4},
        "rollout": {"engine": case["engine"], "max_new_tokens": 48, "carry_over": case["partial"]},
        "trainer": {"batch_rollouts": BATCH},
        "optimizer": {"lr": 1e-4},
        "lora": {"rank": 4 if case["lora"] else None},
    }
    if case["reuse"]:
        values |= {"reuse": {"auto": True}, "allocator": {"budget": BUDGET, "group_size": 4}}
    if case["partial"]:  # hot, so that lengths differ and some groups are left for the next step
        values["rollout"]["temperature"] = 1.5
    if case["sft"]:
        values["sft"] = {"data": str(inputs / "worked.json"), "epochs": 1, "batch_examples": 2, "lr": 1e-5}
    if case["teacher"]:
        values["teacher"] = {"path": values["model"]["path"], "share": 0.2, "check_problems": 0}
    if case["tasks"]:
        return values | {"tasks": {"first": task, "second": {"data": {"train": rows}, "reward": REWARD}}}
    return merged(values, task)
