"""Two ranks must give what one gives. One rank is held to the same reference in test_against_reference.py."""

import json

import pytest
import torch

from tests.commands import ROOT, needs_two_devices, run, torchrun
from tests.learner.comparison import BFLOAT16_TOLERANCE, TOLERANCE
from tests.learner.two_ranks import CASES, LOADED

pytestmark = [pytest.mark.engines, needs_two_devices]


@pytest.fixture(scope="module")
def results(model_folder, warm_environment, tmp_path_factory):
    output = tmp_path_factory.mktemp("two_ranks")
    run(torchrun("-m", "tests.learner.two_ranks", model_folder(), output), warm_environment, cwd=ROOT)
    return json.loads((output / "results.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_loss_gradient_and_update_match(results, case):
    assert max(results[case].values()) < (BFLOAT16_TOLERANCE if "bfloat16" in case else TOLERANCE), results[
        case
    ]


def test_a_zero_3_export_loads_with_its_tied_head(results):
    assert results["export"] == 0


def test_zero_3_gathers_one_bucket_at_a_time(results):
    assert results["streaming"] == 0.25


def test_zero_3_with_experts_that_one_rank_does_not_use(results):
    assert max(results["experts"].values()) < 5 * TOLERANCE


@pytest.mark.parametrize("stage", "123")
def test_adapters_match_pefts_own_training(results, stage):
    assert max(results["adapters"][stage].values()) < 5 * TOLERANCE


def test_the_timeout_reaches_zeros_own_group(results):
    assert results["timeout"] == 60


@pytest.mark.parametrize("case", LOADED)
def test_under_zero_3_no_rank_holds_the_whole_model_to_load_or_export_it(results, case):
    for rank in results["loading"][case]:
        assert 0.5 <= rank["loading"] < 0.7 and rank["export"] < 0.5, rank
        assert rank["same"] and rank["files"] > 4, rank


def test_the_losses_of_a_teacher_and_of_demonstrations_match(results):
    errors = results["stages"]["errors"]
    assert max(error for case in errors.values() for error in case.values()) < TOLERANCE, errors


def test_a_teacher_is_sharded_and_a_run_of_three_stages_resumes_exactly(results):
    stages = results["stages"]
    assert stages["held"] == 0.5 and "teacher_accuracy" in stages["summary"]
    assert stages["stops"] >= 3 and (torch.cuda.is_available() or stages["apart"] == [])
