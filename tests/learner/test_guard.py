import logging

import pytest
import torch

from cero.errors import TrainingError
from cero.learner.guard import SyncGuard


def test_in_bfloat16_it_warns_once_and_stops_later(caplog):
    guard = SyncGuard(torch.bfloat16, None)
    with caplog.at_level(logging.WARNING, "cero"):
        for gap in (0.04, 0.06, 0.14):
            guard.check_gap(gap, 1000)
    assert len(caplog.records) == 1 and "0.06" in caplog.text
    with pytest.raises(TrainingError, match=r"limit of 0\.15"):
        guard.check_gap(0.16, 1000)


def test_few_tokens_widen_the_limit_but_not_the_users_own():
    assert SyncGuard(torch.bfloat16, None).limit(4) == pytest.approx(0.6)
    assert SyncGuard(torch.bfloat16, 0.1).limit(4) == 0.1


@pytest.mark.parametrize(("gap", "mend"), [(0.2, "raise trainer.max_logprob_gap"), (2.1, "different models")])
def test_only_a_gap_that_rounding_can_explain_is_blamed_on_it(gap, mend):
    with pytest.raises(TrainingError, match=mend):
        SyncGuard(torch.bfloat16, None).check_gap(gap, 1000)
