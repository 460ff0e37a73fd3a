import json

import pytest

from cero.cli.main import main

SMALL = ["--prompts", "40", "--seeds", "2"]


@pytest.fixture
def simulate(capsys):
    def run(*arguments):
        code = main(["simulate", *map(str, arguments)])
        return code, *capsys.readouterr()

    return run


def test_json_has_every_rule_and_both_uniform_controls(simulate):
    code, out, _ = simulate(*SMALL, "--json")
    results = json.loads(out)
    assert code == 0
    controls = ["uniform", "uniform group_size=16"]
    assert list(results) == [*controls, "cero", "cero_rounds", "cero_printed", "knapsack", "dapo"]
    for figures in results.values():
        assert {"spent", "effective_prompt_ratio", "signal_per_rollout", "coverage"} <= figures.keys()
    assert results["cero"]["signal_per_rollout"] > results["uniform"]["signal_per_rollout"]


def test_the_table_says_it_is_a_simulation_and_explains_unspent_budget(simulate):
    _, out, _ = simulate(*SMALL, "--allocator", "cero_printed")
    assert out.startswith("Simulation on the spread pool: M = 40, K = 10")
    assert "(40%) unspent" in out


def test_settings_and_a_warm_start_reach_the_rule(simulate):
    labels = ["cero", "cero prior=[3, 3] eta=1e-1", "cero_rounds", "cero_rounds rounds.curvature=0.25"]
    cold = json.loads(simulate(*SMALL, "--json", "--allocator", *labels)[1])
    warm = json.loads(simulate(*SMALL, "--json", "--warm-start", "--allocator", "cero")[1])
    plain, flat, rounds, sharp_rounds = (cold[label]["signal_per_rollout"] for label in labels)
    assert warm["cero"]["signal_per_rollout"] > plain > flat
    assert sharp_rounds > rounds


def test_a_run_folder_is_replayed(simulate, tmp_path):
    (tmp_path / "history.csv").write_text("prompt_index,samples,successes,epoch\n7,16,8,0\n2,4,0,3\n")
    results = json.loads(simulate("--trace", tmp_path, "--json")[1])
    assert results["uniform"]["signal_per_rollout"] == 0.125


def test_a_pool_with_nothing_to_learn_gives_null_and_not_nan(simulate, tmp_path):
    (tmp_path / "history.csv").write_text("prompt_index,samples,successes,epoch\n0,8,0,0\n")
    cero = json.loads(simulate("--trace", tmp_path, "--json")[1])["cero"]
    assert (cero["coverage"], cero["signal_vs_uniform"]) == (None, None)


@pytest.mark.parametrize(("mode", "drawn"), [([], "Coverage"), (["--regret", "--epochs", 20], "√K")])
def test_plots_are_drawn_and_never_overwrite(simulate, tmp_path, mode, drawn):
    arguments = [*SMALL, *mode, "--allocator", "cero", "--plot", path := tmp_path / "new" / "plot.svg"]
    code, out, _ = simulate(*arguments)
    assert code == 0
    assert drawn in out
    assert drawn in path.read_text(encoding="utf-8")
    path.write_text("mine")
    assert simulate(*arguments)[0] == 2
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--allocator", "ceroo"], "Did you mean cero?"),
        (["--allocator", "cero forgeting=1"], "no such setting"),
        (["--allocator", "cero forgetting=2"], "forgetting: Input should be less"),
        (["--allocator", "cero prior=[1"], "cannot read"),
        (["--allocator", "cero epochs=3"], "share one budget"),
        (["--allocator", "cero warm_start_rollouts=3"], "without --warm-start"),
        (["--allocator", "dapo", "--warm-start"], "for the CERO rules"),
        (["--max-rollouts", "4"], "above max_rollouts"),
        (["--trace", "absent.csv"], "cannot read absent.csv"),
        (["--trace", "absent.csv", "--prompts", "5"], "its own prompts"),
        (["--regret", "--warm-start"], "takes neither"),
        (["--regret", "--allocator", "cero forgetting=0.5"], "holds q fixed"),
        (["--plot", "plot.doc"], ".png"),
    ],
)
def test_mistakes_exit_2_with_the_cause(simulate, arguments, message):
    code, out, error = simulate(*arguments)
    assert (code, out) == (2, "")
    assert message in error
