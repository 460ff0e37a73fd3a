import pytest
import torch

from cero.models import cpu_products
from tests.factories import save_random_model
from tests.learner.comparison import TOLERANCE, adapter_errors, compare

pytestmark = [
    pytest.mark.engines,
    pytest.mark.skipif(
        torch.cuda.is_available() or not torch.backends.mkldnn.is_available(), reason="no oneDNN"
    ),
]


@pytest.mark.parametrize("stage", [2, 3])
def test_onednns_products_give_the_plain_gradient(world, tmp_path, monkeypatch, stage):
    calls, product = [], cpu_products.onednn_product
    monkeypatch.setattr(cpu_products, "prefers_onednn", lambda: True)
    monkeypatch.setattr(cpu_products, "SMALLEST_MATRIX", 1)
    monkeypatch.setattr(cpu_products, "onednn_product", lambda *both: calls.append(1) or product(*both))
    folder, overrides = save_random_model(tmp_path, "qwen2"), [f"learner.zero_stage={stage}"]
    assert max(compare(folder, world, overrides)[2].values()) < TOLERANCE and calls
    assert max(adapter_errors(folder, world, *overrides).values()) < 5 * TOLERANCE
