"""A causal language model as a function from a packed micro-batch to log-probs."""

from typing import Any

import torch

from cero.learner.head import ChunkedHead
from cero.learner.packing import Packed


class Policy(torch.nn.Module):
    """Shares the parameters of a transformers model, under the same names."""

    def __init__(self, causal_lm: Any, temperature: float, logit_chunk_tokens: int) -> None:
        super().__init__()
        self.model = causal_lm.model
        self.lm_head = ChunkedHead(causal_lm.lm_head.weight, temperature, logit_chunk_tokens)

    def forward(self, batch: Packed) -> torch.Tensor:
        output = self.model(
            input_ids=batch.token_ids[None],
            position_ids=batch.positions[None],
            use_cache=False,
            layout=batch.layout,
        )
        return self.lm_head(output.last_hidden_state[0], batch.predictors, batch.targets)
