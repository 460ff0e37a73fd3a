"""A checkpoint resumes on any number of ranks, ZeRO stage and offload. layouts.py says how a case is written."""

import gc
import json
import shutil
from itertools import cycle, product
from pathlib import Path

import pytest
import torch

from cero.config import load_config
from cero.errors import UserError
from cero.learner.zero import ZeroModel
from cero.training.start import train
from tests.commands import ROOT, needs_two_devices, rows, run, torchrun
from tests.factories import make_config, make_groups, save_random_model
from tests.learner.comparison import TOLERANCE
from tests.learner.layouts import MOMENTS, PRECISIONS, new_learner, parts, update, work
from tests.reference import flatten, load_plain

pytestmark = [pytest.mark.engines, needs_two_devices]
BFLOAT16_TOLERANCE = 0.05
# No number of ranks divides these weights or their sum, so every stage pads.
ODD = {"hidden_size": 17, "intermediate_size": 11, "head_dim": 8, "num_hidden_layers": 1}
CASES = [
    "float32 trained 1x2 2x2",
    "float32 trained 1x2 2x3",
    "float32 trained 2x3 1x2",
    "float32 trained 2x3 2x1o",
    "float32 trained 2x3 2x3",
    "bfloat16 trained 2x1 2x3o",
    "bfloat16 trained 2x1 1x2",
    "lora trained 1x2 2x3",
    "lora-bfloat16 trained 2x3 1x1",
    "float32 new 2x2 1x3",
    "float32 forgotten 2x2 1x2",
    "float32 forgotten 2x2 2x2",
]
ALLOCATION = "share_allocated 2x1 2x3"
KINDS = ("1", "2", "2o", "3", "3o")
RANK_CHANGES = ((1, 2), (2, 1), (2, 3), (3, 1), (2, 2), (1, 3))
ALL_CASES = [
    *(
        f"{precision} trained {before}x{saved} {after}x{kind}"
        for (precision, saved, kind), (before, after) in zip(
            product(("float32", "bfloat16"), KINDS, KINDS), cycle(RANK_CHANGES)
        )
    ),
    *(
        f"{precision} trained {saved} {layout}"
        for precision in ("lora", "lora-bfloat16")
        for saved, layout in product(("1x2", "2x1", "2x3"), ("1x2", "2x2o", "3x3"))
    ),
    *(
        f"{precision} {history} {saved} {layout}"
        for precision, history in product(("float32", "bfloat16"), ("new", "forgotten"))
        for saved, other in (("1x2", "2x3"), ("2x1", "1x2"), ("2x2o", "3x3o"), ("2x3", "3x2"))
        for layout in (saved, other)
    ),
]


def prepare(folder, family="qwen3", tied=True, **changes):
    model = load_plain(save_random_model(folder / "model", family, tied, **(ODD | changes)))
    rewards = [[1, 0], [0, 1, 1], [0.5, 1], [1, 0, 0]]
    torch.save([make_groups(model, rewards, seed=seed) for seed in range(3)], folder / "batches.pt")
    return folder


def run_cases(folder, world, environment, cases, more=()):
    """One launch for each number of ranks above 1, in rising order. A case that ends on 1 runs last, in here."""
    saves = dict.fromkeys(f"save {case.rpartition(' ')[0]}" for case in cases)
    resumes = [*(f"resume {case}" for case in cases), *more]

    def on(ranks, jobs):
        return [job for job in jobs if parts(job.split()[-1])[0] == ranks]

    gc.freeze()  # as in layouts.main
    try:
        results = work(folder, world, on(1, saves))
        for ranks in (2, 3):
            if jobs := on(ranks, [*saves, *resumes]):
                launch = torchrun(f"--nproc-per-node={ranks}", "-m", "tests.learner.layouts", folder, *jobs)
                run(launch, environment, cwd=ROOT)
                results |= json.loads((folder / "results.json").read_text())
        return results | work(folder, world, on(1, resumes))
    finally:
        gc.unfreeze()


def check(results, case):
    precision, _, saved, layout = case.split()
    for rank in results[f"resume {case}"]:
        assert rank["loaded"] == [], case
        assert rank["error"] < (BFLOAT16_TOLERANCE if "bfloat16" in precision else TOLERANCE), case
        assert saved != layout or torch.cuda.is_available() or rank["updated"] == [], case


def check_forgetting(folder):
    states = [torch.load(path)[0] for path in folder.glob("* forgotten */unbroken.pt")]
    assert states
    for state in states:
        assert state["steps", ""].tolist() == [0]
        assert not torch.cat([value.flatten() for key, value in state.items() if key[0] in MOMENTS]).any()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return prepare(tmp_path_factory.mktemp("layouts"))


@pytest.fixture(scope="module")
def results(folder, world, warm_environment):
    return run_cases(folder, world, warm_environment, CASES, [ALLOCATION])


@pytest.mark.parametrize("case", CASES)
def test_the_state_loads_exactly_and_the_next_update_matches(results, case):
    check(results, case)


def test_no_rank_reads_the_whole_state_into_memory(results):
    """Its half of the two moments is a third of the state, and ZeRO-3 gathers the small weights."""
    assert all(1 / 3 <= share < 1 for share in results[ALLOCATION]), results[ALLOCATION]


def test_forgetting_zeroes_the_moments_and_the_step_count(results, folder):
    check_forgetting(folder)


def test_a_checkpoint_of_another_model_is_refused_by_name(results, folder, world, tmp_path):
    other = prepare(tmp_path, intermediate_size=12)
    refusal = r"does not fit the model.*mlp\.down_proj"
    with new_learner(other, world, "float32", "1x2") as learner, pytest.raises(UserError, match=refusal):
        learner.policy.load(folder / "float32 trained 2x3")


def test_a_weight_that_has_had_no_gradient_leaves_stage_0_and_returns(world, tmp_path):
    def new_model(stage):
        layer = torch.nn.Linear(3, 5)
        layer.unused = torch.nn.Parameter(torch.randn(2))
        return ZeroModel(layer, make_config("unused", f"learner.zero_stage={stage}"), world)

    first, middle, last = map(new_model, (2, 3, 2))
    first.backward(first(torch.randn(4, 3, device=world.device), last=True).square().sum())
    first.step(0.1)
    for name, saving, loading in (("out", first, middle), ("back", middle, last)):
        saving.save(tmp_path / name)
        loading.load(tmp_path / name)
    for ours, theirs in zip(last.engine.parameters(), first.engine.parameters(), strict=True):
        assert torch.equal(ours, theirs)
        for kind in MOMENTS:
            expected = first.engine.optimizer.state[theirs].get(kind, torch.zeros_like(theirs))
            assert torch.equal(last.engine.optimizer.state[ours][kind], expected)
    middle.close()


def test_a_new_clipping_limit_outlasts_the_saved_one(folder, world):
    work(folder, world, ["save float32 trained 1x2o"])
    moved = []
    for limit in (1, 1e-6):
        with new_learner(folder, world, "float32", "1x2o", f"optimizer.max_grad_norm={limit}") as learner:
            learner.policy.load(folder / "float32 trained 1x2o")
            learner.policy.forget_gradients()
            before = flatten(weight for _, weight in learner.named_weights())
            update(learner, folder, 3)
            moved.append((flatten(weight for _, weight in learner.named_weights()) - before).norm())
    assert moved[1] < moved[0] / 100


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU draws other samples than the fixture's")
def test_a_run_of_format_1_goes_on_at_another_stage_and_says_so(world, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/training/format_1", tmp_path / "fixture"))
    changes = ["learner.zero_stage=3", "learner.offload_optimizer=true"]
    train(load_config("run/config.yaml", ["output_dir=run", *changes]), world)
    assert "learner.zero_stage was 2 and is now 3" in " ".join(capfd.readouterr().err.split())
    ours, theirs = ([row["grad_norm"] for row in rows(Path(name))] for name in ("run", "unbroken"))
    assert ours == pytest.approx(theirs, rel=1e-3)
    ours, theirs = (flatten(load_plain(f"{name}/final").parameters()) for name in ("run", "unbroken"))
    assert torch.allclose(ours, theirs, atol=1e-5)


@pytest.mark.families
@pytest.mark.skipif(torch.cuda.device_count() == 2, reason="three ranks need three GPUs, or none")
def test_every_pair_of_stages_on_up_to_three_ranks(world, environment, tmp_path):
    results = run_cases(prepare(tmp_path), world, environment, ALL_CASES)
    for case in ALL_CASES:
        check(results, case)
    check_forgetting(tmp_path)


@pytest.mark.families
def test_experts_with_a_saved_bias_and_an_untied_head(world, environment, tmp_path):
    experts = {"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
    prepare(tmp_path, "glm4_moe", tied=False, first_k_dense_replace=0, hidden_size=16, **experts)
    pairs = (("1x2", "2x3"), ("2x3", "1x2"), ("2x3", "2x2"))
    cases = [f"{precision} trained {saved} {layout}" for precision in PRECISIONS for saved, layout in pairs]
    results = run_cases(tmp_path, world, environment, cases)
    for case in cases:
        check(results, case)
