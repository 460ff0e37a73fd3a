"""A causal language model as a function from a packed micro-batch to log-probs."""

from typing import Any

import torch

from cero.learner.head import ChunkedHead, Shaping
from cero.learner.packing import Packed
from cero.learner.sequence_parallel import SequenceSplit
from cero.learner.sight import Sight


class Policy(torch.nn.Module):
    """The fast path, over a prefix tree. It shares the parameters of a transformers model, under the same names."""

    def __init__(
        self,
        causal_lm: Any,
        shaping: Shaping,
        logit_chunk_tokens: int,
        sight: Sight | None = None,
        split: SequenceSplit | None = None,
    ) -> None:
        super().__init__()
        self._sight, self._split = sight, split
        self.model = causal_lm.model
        self.lm_head = ChunkedHead(causal_lm.lm_head.weight, shaping, logit_chunk_tokens)
        self._tied = causal_lm.lm_head.weight is self.model.get_input_embeddings().weight

    def forward(self, batch: Packed) -> torch.Tensor:
        # A tied embedding's few rows are then added into the head's gradient, which spares a second whole table.
        # On a GPU that sum would be made in a random order.
        self.model.get_input_embeddings().sparse = self._tied and batch.token_ids.is_cpu
        if self._split:
            hidden = self.model(**self._split.own_inputs(batch), use_cache=False).last_hidden_state
            return self._split.head_outputs(self.lm_head, hidden[0], batch)
        inputs = {"position_ids": batch.positions[None]} | _inputs(batch, 1, self._sight)
        hidden = self.model(**inputs, use_cache=False, layout=batch.layout).last_hidden_state
        return self.lm_head(hidden[0], batch.predictors, batch.targets, batch.masks)


class OwnForwardPolicy(torch.nn.Module):
    """Any causal model, by its own forward pass over a row for each sequence.

    Padding comes last, where a causal model cannot see it, so windows and recurrent state need no care.
    """

    def __init__(
        self, causal_lm: Any, shaping: Shaping, logit_chunk_tokens: int, sight: Sight | None = None
    ) -> None:
        super().__init__()
        self._sight = sight
        head = causal_lm.get_output_embeddings()
        for name, child in causal_lm.named_children():
            if child is head:
                child, head_name = ChunkedHead(head.weight, shaping, logit_chunk_tokens, head.bias), name
            self.add_module(name, child)
        for name, parameter in causal_lm.named_parameters(recurse=False):
            self.register_parameter(name, parameter)
        self._borrowed = causal_lm, head_name  # in a tuple, so that the model is no second set of children
        self._chunked: bool | None = None  # known after the first pass

    def forward(self, batch: Packed) -> torch.Tensor:
        head: Any = self.get_submodule(self._borrowed[1])
        if self._chunked is not False:
            tap = _Tap(
                self._borrowed[0].config.get_text_config().vocab_size,
                head.weight.dtype,
                batch.token_ids.device,
            )
            shaped = self._run_with_head(tap, batch)
            if self._chunked is None:
                shaping = (
                    head.shaping.fitted(tap.ramp, shaped[0]) if shaped.shape[1:] == tap.ramp.shape else None
                )
                self._chunked, head.shaping = shaping is not None, shaping or head.shaping
            if self._chunked:
                return head(tap.hidden.flatten(0, 1), batch.predictors, batch.targets, batch.masks)
        # The model does more to its logits than scale and cap them, so they have to exist in full.
        return head.from_logits(
            self._run_with_head(head, batch)[batch.predictors], batch.targets, batch.masks
        )

    def _run_with_head(self, head: torch.nn.Module, batch: Packed) -> torch.Tensor:
        """[nodes, vocabulary] logits, with `head` in the place of the model's own."""
        causal_lm, name = self._borrowed
        own = causal_lm.get_submodule(name)
        setattr(causal_lm, name, head)
        try:
            return causal_lm(**_inputs(batch, len(batch.paths), self._sight), use_cache=False).logits.flatten(
                0, 1
            )
        finally:
            setattr(causal_lm, name, own)


def _inputs(batch: Packed, rows: int, sight: Sight | None) -> dict[str, Any]:
    return sight.inputs(batch, rows) if sight else {"input_ids": batch.token_ids.view(rows, -1)}


class _Tap(torch.nn.Module):
    """Takes the head's input, and returns a ramp, whose fate shows what the model does to its logits."""

    def __init__(self, vocabulary: int, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__()
        self.ramp = torch.linspace(-40, 40, vocabulary, device=device)
        self.ramp[0], self.ramp[1] = 2.0**-12, 2.0**24
        self.weight = self.ramp.to(dtype)  # some models ask their head for its type
        self.hidden = torch.zeros(0)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        self.hidden = hidden
        return self.ramp.clone()[None, None]


def without_dropout(model: torch.nn.Module) -> None:
    """The sampler has none, and the learner must give the same log-probs in training mode."""
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        for name, value in vars(module).items():
            if isinstance(value, float) and name.endswith(("dropout", "layerdrop")):
                setattr(module, name, 0.0)
            if name.endswith(
                "jitter_noise"
            ):  # such a router may draw its experts at random, whatever the value
                module.training = False
