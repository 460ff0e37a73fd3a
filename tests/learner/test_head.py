import pytest
import torch

from cero.learner.head import ChunkedHead, Shaping

PREDICTORS, TARGETS = torch.tensor([0, 1, 1, 2, 3, 4, 5]), torch.tensor([3, 0, 7, 7, 2, 9, 1])


@pytest.fixture
def hidden():
    torch.manual_seed(0)
    return torch.randn(6, 4, requires_grad=True)


@pytest.mark.parametrize(("chunk", "products"), [(6, 1), (4, 3), (2, 5)])
def test_the_first_chunks_logits_are_computed_only_once(hidden, monkeypatch, chunk, products):
    calls, linear = [], torch.nn.functional.linear
    monkeypatch.setattr(torch.nn.functional, "linear", lambda *given: calls.append(1) or linear(*given))
    ChunkedHead(torch.nn.Parameter(torch.randn(10, 4)), Shaping(0.7), chunk)(
        hidden, PREDICTORS, TARGETS
    ).sum().backward()
    assert len(calls) == products


def test_a_second_backward_pass_does_not_read_the_spent_logits(hidden):
    weight = torch.nn.Parameter(torch.randn(10, 4))
    total = ChunkedHead(weight, Shaping(0.7), 4)(hidden, PREDICTORS, TARGETS).sum()
    plain = (hidden @ weight.T / 0.7).log_softmax(-1)[PREDICTORS, TARGETS].sum()
    expected = torch.autograd.grad(plain, (hidden, weight))
    for _ in range(2):
        torch.testing.assert_close(torch.autograd.grad(total, (hidden, weight), retain_graph=True), expected)


def test_logprobs_are_the_same_without_a_gradient(hidden):
    head = ChunkedHead(torch.nn.Parameter(torch.randn(10, 4)), Shaping(0.7), 4)
    learning = head(hidden, PREDICTORS, TARGETS)
    with torch.no_grad():
        assert torch.equal(head(hidden, PREDICTORS, TARGETS), learning)
