"""Several tasks on one budget."""

import io

import numpy as np
import pytest

from cero.allocation import Allocator, AllocatorConfig, create_allocator
from cero.batch.partial_rollouts import late_plan
from cero.errors import UserError
from cero.records import GroupRequest
from tests.allocation.driving import as_lists, finish, step

BATCH, BUDGET = 256, 6400
RULES = {
    "uniform": {"name": "uniform"},
    "pairs": {"name": "uniform", "passes_in_pairs": 2},
    "cero": {},
    "learned": {"name": "cero_learned", "learned": {"prior": "fixed"}},
    "dapo": {"name": "dapo"},
    "knapsack": {"name": "knapsack"},
    "own": {"name": f"{__name__}:MostInformative", "options": {"share": 0.6}},
}
UNDERSPENDING = {"rounds": {"name": "cero_rounds"}, "printed": {"name": "cero_printed"}}
WITH_FEATURES = {"name": "cero_learned"}


class MostInformative(Allocator):
    def prepare(self, share):
        self.count = round(share * self.size)

    def group_sizes(self):
        sizes = np.zeros(self.size, int)
        sizes[np.argsort(-self.informativeness)[: self.count]] = self.config.max_rollouts
        return sizes


def mixed_up(*sizes):
    return np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))


def make(tasks, weights=None, *, batch=BATCH, features=None, budget=BUDGET, **settings):
    return create_allocator(
        AllocatorConfig(budget=budget, **settings),
        list(map(str, range(len(tasks)))),
        seed=0,
        batch_rollouts=batch,
        features=features,
        tasks=tasks,
        weights=weights,
    )


def binary(rates):
    return lambda prompt, count, random: (random.random(count) < rates[prompt]).astype(float).tolist()


def batches(allocator, tasks, rewards):
    """[batch, task]: the rollouts generated. A reward of 1 or more succeeds."""
    rows, row, filled = [], 0, 0
    while not allocator.finished:
        plan = allocator.plan(allocator.batch_rollouts - filled)
        assert len(set(plan.prompts)) == len(plan.prompts)
        random = np.random.default_rng([allocator.spent, 3])
        earned = [rewards(*group, random) for group in zip(plan.prompts, plan.counts, strict=True)]
        allocator.note_rewards(earned)
        keep = allocator.observe(plan, [sum(r >= 1 for r in own) for own in earned], list(map(len, earned)))
        row = row + np.bincount(tasks[plan.prompts], plan.counts, tasks.max() + 1)
        filled += int(plan.counts[keep].sum())
        if filled >= allocator.batch_rollouts or plan.closes_batch or allocator.finished:
            rows, row, filled = [*rows, row], 0, 0
    return np.array(rows)


def through_a_file(state):
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **state)
    file.seek(0)
    return dict(np.load(file))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("sizes", "weights"), [((5, 900), (3, 1)), ((900, 40, 1), (5, 2, 1)), ((30,) * 9, (1,) * 9)]
)
def test_a_weight_is_a_share_of_the_budget_and_of_every_batch(rule, sizes, weights):
    tasks, shares = mixed_up(*sizes), np.array(weights) / sum(weights)
    rates = np.random.default_rng(1).beta(0.5, 0.5, len(tasks))
    rows = batches(make(tasks, weights, **RULES[rule]), tasks, binary(rates))
    assert np.abs(rows.sum(axis=0) - shares * BUDGET).max() < 2
    assert np.abs(rows - shares * rows.sum(axis=1, keepdims=True)).max() <= 2 * 16
    assert rule == "dapo" or rows.sum(axis=1).max() < BATCH + 16


@pytest.mark.parametrize("rule", UNDERSPENDING)
def test_a_rule_that_leaves_budget_keeps_to_the_shares_while_all_tasks_go_on(rule):
    tasks = mixed_up(60, 300)
    allocator = make(tasks, (3, 1), budget=40_000, **UNDERSPENDING[rule])
    rows = batches(allocator, tasks, binary(np.random.default_rng(1).beta(2, 2, len(tasks))))
    assert (rows.sum(axis=0) <= (30_000, 10_000)).all()
    assert np.abs(np.cumsum(rows[:, 0] - 0.75 * rows.sum(axis=1))[:60]).max() < 0.75 * BATCH  # a round
    assert (allocator.unspent_reason() is not None) == (allocator.left > 2000)


def test_dapo_gives_up_only_when_no_task_has_a_group_to_train_on():
    tasks = mixed_up(50, 50)
    rows = batches(make(tasks, (1, 1), name="dapo"), tasks, binary(0.5 * tasks))
    assert rows.sum(axis=0).tolist() == [BUDGET / 2] * 2
    batches(hopeless := make(tasks, (1, 1), name="dapo"), tasks, binary(0 * tasks))
    assert f"left {hopeless.left:,} of 6,400" in hopeless.unspent_reason()
    assert hopeless.unspent_reason().endswith("raise allocator.dapo_patience.")


def test_failed_episodes_are_charged_to_their_task():
    tasks = mixed_up(50, 50)
    allocator = make(tasks, (1, 3))
    rows = batches(allocator, tasks, lambda prompt, count, _: [1.0] * count * tasks[prompt])
    assert rows.sum(axis=0).tolist() == [1600, 4800]
    assert np.bincount(tasks, allocator.prompt_columns()["rollouts"]).tolist() == [0, 4800]


@pytest.mark.parametrize("weights", [(3, 1), None])
@pytest.mark.parametrize("rule", ["cero", "pairs", "learned", "knapsack"])
def test_late_results_reach_their_prompts(rule, weights):
    tasks, flights, seen = mixed_up(4, 200), [], {}
    allocator = make(tasks, weights, budget=3001, **RULES[rule])
    generated = np.zeros(len(tasks), int)
    while flights or not allocator.finished:
        while len(flights) < 40 and not allocator.finished:
            allocator.defer(plan := allocator.plan(100))
            for prompt, count in zip(plan.prompts.tolist(), plan.counts.tolist(), strict=True):
                assert seen.get(prompt) != plan.epoch
                seen[prompt] = plan.epoch
                flights.append(GroupRequest(None, count, 0, prompt_index=prompt, epoch=plan.epoch))
        landed = [flight for flight in flights[:7] if flight.epoch == flights[0].epoch]
        plan, flights = late_plan(landed), flights[len(landed) :]
        allocator.observe(plan, plan.counts * (plan.prompts % 2))
        generated[plan.prompts] += plan.counts
    assert 2999 <= generated.sum() == allocator.spent <= 3001
    assert allocator.rollouts.tolist() == generated.tolist()
    assert allocator.successes.tolist() == (generated * (np.arange(len(tasks)) % 2)).tolist()
    assert weights is None or abs(generated[tasks == 0].sum() - 2251) < 2


@pytest.mark.parametrize("weights", [(3, 1), None])
@pytest.mark.parametrize("settings", [*RULES.values(), *UNDERSPENDING.values(), WITH_FEATURES])
def test_a_resume_and_a_rewind_are_exact(settings, weights):
    tasks, random = mixed_up(9, 60), np.random.default_rng(2)
    rates, features = random.random(69), random.normal(size=(69, 3)) if settings is WITH_FEATURES else None
    whole = make(tasks, weights, budget=1500, batch=64, features=features, **settings)
    for _ in range(7):
        step(whole, rates)
    state = whole.state_dict()
    resumed = make(tasks, weights, budget=1500, batch=64, **settings)
    resumed.load_state_dict(through_a_file(state))
    expected = as_lists(finish(whole, rates))
    assert as_lists(finish(resumed, rates)) == expected != []
    whole.rewind(state)
    whole.plan(64)
    whole.note_rewards([[100.0]])
    whole.rewind(state)
    assert as_lists(finish(whole, rates)) == expected
    np.testing.assert_equal(whole.prompt_columns(), resumed.prompt_columns())
    assert whole.metrics() == resumed.metrics()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("weights", [(3, 1), None])
def test_a_raised_budget_is_shared_alike(rule, weights):
    tasks, rewards = mixed_up(9, 300), binary(np.full(309, 0.5))
    first = batches(short := make(tasks, weights, budget=3000, **RULES[rule]), tasks, rewards)
    longer = make(tasks, weights, budget=8000, **RULES[rule])
    longer.load_state_dict(longer.extended(through_a_file(short.state_dict())))
    totals = first.sum(axis=0) + (rows := batches(longer, tasks, rewards)).sum(axis=0)
    assert 7998 <= totals.sum() == longer.spent <= 8000
    if weights:
        assert np.abs(totals - (6000, 2000)).max() < 2
        assert np.abs(rows[:, 0] - 0.75 * rows.sum(axis=1)).max() <= 2 * 16


def test_each_task_has_a_learned_prior_of_its_own():
    """The one feature marks the easy prompts of one task, and the hard ones of the other."""
    tasks, feature = mixed_up(30, 600), np.arange(630) % 2
    rates = np.where(feature == tasks, 0.9, 0.1)
    allocator = make(tasks, features=feature[:, None], budget=3000, **WITH_FEATURES)
    assert allocator.predicts and not allocator.wants_features
    plan = finish(allocator, rates, BATCH)[-1]
    columns = allocator.prompt_columns()
    assert np.abs(columns["prior_mean"] - rates).max() < 0.15
    assert plan.predicted.tolist() == columns["prior_mean"][plan.prompts].tolist()


def late_share_of_the_first(sizes, first, second, rule):
    tasks = mixed_up(*sizes)
    rows = batches(
        allocator := make(tasks, **RULES[rule]),
        tasks,
        lambda prompt, count, random: list((first, second)[tasks[prompt]](count, random, allocator.spent)),
    )
    assert BUDGET - 1 <= rows.sum() <= BUDGET
    return rows[-6:, 0].sum() / rows[-6:].sum()


def at(rate, worth=1.0):
    return lambda count, random, _: worth * (random.random(count) < rate)


@pytest.mark.parametrize("rule", ["cero", "learned"])
class TestWithoutWeights:
    @pytest.mark.parametrize("idle", [at(0), at(1), lambda *_: []], ids=["hopeless", "solved", "failing"])
    @pytest.mark.parametrize("sizes", [(200, 200), (20, 2000)])
    def test_a_task_that_teaches_nothing_loses_its_share_but_not_all(self, rule, idle, sizes):
        assert 0.85 < late_share_of_the_first(sizes, at(0.5), idle, rule) < 0.97

    def test_a_small_task_is_not_drowned(self, rule):
        assert 0.1 < late_share_of_the_first((20, 2000), at(0.5), at(0.5), rule) < 0.2

    def test_a_task_that_becomes_learnable_comes_back(self, rule):
        def awakening(count, random, spent):
            return at(0.5 * (spent > BUDGET / 8))(count, random, spent)

        assert late_share_of_the_first((200, 200), awakening, at(0.5), rule) > 0.4

    def test_a_score_that_never_succeeds_still_teaches(self, rule):
        share = late_share_of_the_first(
            (200, 200), lambda n, random, _: 0.6 * random.random(n), at(0.5), rule
        )
        assert 0.35 < share < 0.5

    def test_a_stray_reward_is_forgotten(self, rule):
        tasks, stray = mixed_up(40, 40), [-20.0]

        def rewards(prompt, count, random):
            drawn = at(0.5)(count, random, 0).tolist()
            return [stray.pop(), *drawn[1:]] if stray and tasks[prompt] else drawn

        rows = batches(make(tasks, batch=32, budget=6400, **RULES[rule]), tasks, rewards)
        assert not stray and rows[-20:, 1].sum() / rows[-20:].sum() > 0.4

    def test_the_scale_of_a_reward_does_not_count(self, rule):
        shares = [
            late_share_of_the_first((200, 200), at(0.2, worth), at(0.5), rule) for worth in (1.0, 128.0)
        ]
        assert shares[0] == shares[1]


@pytest.mark.parametrize(
    ("tasks", "weights", "name"), [([0] * 40, [2], "cero"), ([0, 1] * 20, None, "uniform")]
)
def test_one_task_or_a_baseline_without_weights_is_one_pool(tasks, weights, name):
    plain = create_allocator(
        AllocatorConfig(name=name, budget=999), list(map(str, range(40))), seed=0, batch_rollouts=BATCH
    )
    given, rates = make(tasks, weights, name=name, budget=999), np.linspace(0, 1, 40)
    assert as_lists(finish(given, rates)) == as_lists(finish(plain, rates))
    np.testing.assert_equal(given.state_dict(), plain.state_dict())


@pytest.mark.parametrize(
    ("tasks", "weights", "message"),
    [
        ([0, 2], None, "skip no number"),
        ([0.5, 1], None, "skip no number"),
        ([0, 1], [1], "each of the 2 tasks"),
        ([0, 1], [1, 0], "positive"),
        ([0, 1], [1, np.nan], "positive"),
        ([0, 1], [1, 1e-9], "Raise that weight"),
    ],
)
def test_bad_tasks_or_weights_are_refused(tasks, weights, message):
    with pytest.raises(UserError, match=message):
        make(tasks, weights)


@pytest.mark.parametrize(("tasks", "weights"), [([0, 0, 1], (1, 2)), ([0, 1, 1], (1, 1)), ([0, 1, 1], None)])
def test_a_state_with_other_tasks_or_weights_is_refused(tasks, weights):
    with pytest.raises(UserError, match="other tasks or weights"):
        make(tasks, weights).load_state_dict(make([0, 1, 1], (1, 2)).state_dict())
