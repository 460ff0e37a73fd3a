import asyncio
import random

import pytest

from cero.builtin_tasks import coins, countdown, guess, maze
from cero.builtin_tasks.task import END
from cero.chat.renderer import Renderer
from cero.config import load_config
from cero.data.prepare import prepare_data
from cero.errors import UserError
from cero.models.builtin import builtin_folder
from cero.models.fingerprint import fingerprint
from cero.models.source import open_model

MODULES = {"maze": maze, "countdown": countdown, "coins": coins}
SHIPPED = {"maze": "1157d5b3590d4200", "countdown": "397c804ed37b2890", "coins": "a6ac17d2a76d65de"}


@pytest.mark.parametrize("name", MODULES)
def test_a_tasks_config_gives_its_two_sides_in_its_shipped_models_words(name):
    config, task = load_config(f"{name}.yaml"), MODULES[name].TASK
    source = open_model(config.model)
    data = prepare_data(config, Renderer(source, config.data), lambda golds: [True] * len(golds))
    train, held_out = (
        {source.decode(p.token_ids) for p in side} for side in (data.train, data.evals["held_out"])
    )
    assert (len(train), len(held_out)) == task.sizes and data.warnings == []
    assert all(map(task.is_held_out, held_out)) and not any(map(task.is_held_out, train))
    assert fingerprint(str(builtin_folder(f"builtin:{name}"))) == SHIPPED[name]


@pytest.mark.parametrize("name", MODULES)
def test_a_demonstration_that_scores_stops_scoring_when_its_end_is_changed(name):
    module, rng, scored = MODULES[name], random.Random(0), 0
    for prompt, response in (module.TASK.worked_example(rng) for _ in range(150)):
        words = response.removesuffix(END).split()
        if module.solved(prompt, " ".join(words)):
            scored += 1
            other = rng.choice([word for word in module.TASK.words if word != words[-1]])
            for wrong in ([], words[:-1], [*words[:-1], other], [*words, other], ["?", *words[1:]]):
                assert module.solved(prompt, " ".join(wrong)) == 0
    assert scored > 20


def test_the_guessing_game_hints_truly_and_pays_only_for_the_hidden_number():
    async def halve(seed):
        game, least, most, paid = guess.Guess(), 10, 40, []
        await game.reset(seed, f"{least} {most}")
        while not any(paid) and len(paid) < guess.TURNS:
            hint, reward, *_ = await game.step(str(middle := (least + most) // 2))
            least, most = (middle + 1, most) if hint == "higher" else (least, middle - 1)
            paid.append(reward)
        return sum(paid), middle

    found = [asyncio.run(halve(seed)) for seed in range(20)]
    assert found == [(1, random.Random(seed).randint(10, 40)) for seed in range(20)]


def test_each_reward_checks_every_step():
    door = maze.DOORS["a0"][0]
    assert [maze.solved(f"{door} a0", path) for path in (door, f"{door} a0 {door}", f"j9 {door}")] == [
        1,
        1,
        0,
    ]
    chains = ("3 + 4 =7 * 2 =14", "3 + 4 =8 * 2 =14", "4 + 3 =7 + 7 =14", "4 * 4 =16 - 2 =14")
    assert [countdown.solved("2 3 4 =14", chain) for chain in chains] == [1, 0, 0, 0]
    payments = ("5 =3 3 =0", "4 =4 4 =0", "5 =2 2 =0")
    assert [coins.solved("2 3 5 =8", payment) for payment in payments] == [1, 0, 0]


def test_over_a_third_of_the_coin_task_is_out_of_reach_and_the_rest_takes_50_tokens():
    for held_out in (False, True):
        prompts = [problem.text for problem in coins.TASK.problems(held_out=held_out)]
        assert sum(map(coins.needs_a_foreign_coin, prompts)) > len(prompts) / 3
        for *purse, amount in (prompt.replace("=", "").split() for prompt in prompts):
            assert 2 * int(amount) / max(coin for coin in map(int, purse) if coin in coins.FAMILIAR) >= 50


@pytest.mark.parametrize(
    ("source", "message"), [("builtin:maze", "from maze.yaml"), ("builtin:chess", "Choose from")]
)
def test_a_task_without_its_reward_is_refused(source, message):
    with pytest.raises(UserError, match=message):
        prepare_data(
            load_config("tiny.yaml", [f"data.train={source}"]), None, lambda golds: [True] * len(golds)
        )
