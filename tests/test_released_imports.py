"""What programs written against a release import. Lines are added here, and never removed."""

import importlib
import json
from operator import attrgetter
from pathlib import Path

import pytest

RELEASED = {
    "cero": "__version__",
    "cero.allocation": "Allocator AllocatorConfig Plan create_allocator",
    "cero.allocation.comparison": "compare regret_curve",
    "cero.allocation.display": "comparison_table plot_comparison",
    "cero.allocation.pools": "synthetic_pool",
    "cero.allocation.simulation": "simulate simulate_warm",
    "cero.allocation.trace": "read_visits replayed_pool",
    "cero.arithmetic": "additions arithmetic_split",
    "cero.cli.main": "main train_main",
    "cero.collector": "Collector Order",
    "cero.config": "Config load_config",
    "cero.config.schema": "LearnerConfig LossConfig ModelConfig OptimizerConfig RolloutConfig TrainerConfig",
    "cero.console": "divert_output open_screen",
    "cero.data": "PreparedData prepare_data read_rows",
    "cero.distributed.balance": "balance",
    "cero.distributed.launch": "prepare_environment",
    "cero.distributed.world": "World join_world",
    "cero.errors": "TrainingError UserError",
    "cero.evaluation.report": "write_report",
    "cero.evaluation.report.runs": "read_runs",
    "cero.evaluation.scores": "Estimate accuracy score_sets",
    "cero.inputs": "read_inputs",
    "cero.models.source": "ARCHITECTURES open_model",
    "cero.plugins": "import_object",
    "cero.problem_ids": "problem_id",
    "cero.records": "Group Problem Prompt Request Rollout Sampling Verdict",
    "cero.reward": "Grader Submission",
    "cero.run_folder": "RunFolder",
    "cero.sums": "Sums",
    "cero.text_files": "read_text",
    "cero.training.loop": "run_epochs",
    "cero.training.start": "train",
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_path_still_gives_its_names(path):
    module = importlib.import_module(path)
    assert [name for name in RELEASED[path].split() if not hasattr(module, name)] == []


def test_every_released_function_class_and_method_is_still_there():
    for path, names in json.loads(Path(__file__).with_name("released_names.json").read_text()).items():
        module = importlib.import_module(path)
        assert all(attrgetter(name)(module) for name in names.split())


def test_an_old_path_gives_the_same_module_and_not_a_copy():
    import cero.distributed.world
    import cero.runtime.world
    from cero import run_folder

    assert cero.distributed.world is cero.runtime.world
    assert run_folder is importlib.import_module("cero.runtime.run_folder")
