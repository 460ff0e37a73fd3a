import json

import pytest

from cero.errors import UserError
from cero.learner.sequence_parallel import require_splittable
from cero.models.source import open_model
from tests.commands import ROOT, needs_two_devices, run, torchrun
from tests.factories import make_config, save_random_model
from tests.learner.comparison import TOLERANCE


@pytest.mark.engines
@needs_two_devices
def test_two_ranks_that_share_each_sequence_learn_as_one_does_and_resume_with_another_value(
    warm_environment, tmp_path
):
    run(torchrun("-m", "tests.learner.split_ranks", tmp_path), warm_environment, cwd=ROOT)
    results = json.loads((tmp_path / "results.json").read_text())
    for case, errors in results["errors"].items():
        assert max(errors.values()) < TOLERANCE * (5 if "adapters" in case else 1), (case, errors)
    assert results["summary"]["rollouts_used"] == 64 and results["summary"]["steps"] > 2


@pytest.mark.parametrize(
    ("changes", "split", "ranks", "cause"),
    [
        ({}, 2, 3, "a divisor of the 3 rank"),
        ({}, 8, 8, "must divide the 4 heads"),
        ({"num_attention_heads": 6, "num_key_value_heads": 3, "hidden_size": 96}, 2, 2, "its 3 key heads"),
        ({"family": "mistral", "sliding_window": 8}, 2, 2, "sliding window"),
    ],
)
def test_what_would_be_wrong_in_parts_is_refused(tmp_path, changes, split, ranks, cause):
    config = make_config(save_random_model(tmp_path, **changes), f"learner.sequence_parallel={split}")
    with pytest.raises(UserError, match=cause):
        require_splittable(config, open_model(config.model), ranks)
