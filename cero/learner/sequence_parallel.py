"""`learner.sequence_parallel`: several ranks share one micro-batch, and each passes a part of its nodes.

Every one of them ends with all the log-probs and computes the whole loss, but its gradient flows only through its own
part. So the ranks' gradients add up as those of different micro-batches do, and ZeRO need not know.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.functional import pad

from cero.config import Config
from cero.errors import UserError
from cero.learner.attention import attend_over_tree
from cero.learner.head import ChunkedHead
from cero.learner.packing import Packed
from cero.models.source import ModelSource


def require_splittable(config: Config, source: ModelSource, ranks: int) -> None:
    """For the model, and for its teacher."""
    split, model = config.learner.sequence_parallel, source.config
    if split == 1:
        return
    setting = f"learner.sequence_parallel is {split}"
    if ranks % split:
        raise UserError(f"{setting}. Set it to a divisor of the {ranks} rank(s).")
    if source.seen_by:
        raise UserError(f"{setting}, but a run with images cannot be split. Set it to 1.")
    if not source.packs:
        raise UserError(
            f"{setting}, but {source.path} has a sliding window, a recurrent state or a forward pass of its own, and "
            "would compute something else in parts. Set it to 1."
        )
    heads, key_heads = model.num_attention_heads, model.num_key_value_heads
    if heads % split or (key_heads % split and split % key_heads):
        raise UserError(
            f"{setting}. It must divide the {heads} heads of {source.path}, and divide its {key_heads} key heads or "
            "be a multiple of them."
        )


@cache
def _group(size: int, timeout_minutes: float) -> Any:
    """Neighbouring ranks, which are likeliest to share a node. Every rank calls this."""
    return dist.new_subgroups(size, timeout=timedelta(minutes=timeout_minutes))[0]


@dataclass(frozen=True)
class SequenceSplit:
    size: int
    place: int  # of this rank among them
    group: Any
    attention: Any

    @staticmethod
    def of(config: Config, model: Any, rank: int) -> "SequenceSplit":
        """`model` is the transformers config."""
        from deepspeed.runtime.sequence_parallel.ulysses_sp import UlyssesSPAttentionHF

        size = config.learner.sequence_parallel
        group = _group(size, config.trainer.timeout_minutes)
        # Not registered with transformers, which would put it under every model of the process.
        ulysses = UlyssesSPAttentionHF(
            attend_over_tree,
            batch_size=1,
            attn_head_count=model.num_attention_heads,
            attn_head_size=getattr(model, "head_dim", None) or model.hidden_size // model.num_attention_heads,
            kv_head_count=model.num_key_value_heads,
            num_hidden_layers=model.num_hidden_layers,
            process_group=group,
            seq_length_is_variable=True,
        )
        return SequenceSplit(size, rank % size, group, ulysses)

    def own_inputs(self, batch: Packed) -> dict[str, Any]:
        """The nodes are padded to equal parts. Attention gets all of them for some heads, and the whole layout."""
        assert batch.layout
        padding = (0, -len(batch.token_ids) % self.size)
        token_ids, positions = (
            pad(each, padding).chunk(self.size)[self.place] for each in (batch.token_ids, batch.positions)
        )
        layout = replace(
            batch.layout, first_use=pad(batch.layout.first_use, padding), exchange=self.attention
        )
        return {"input_ids": token_ids[None], "position_ids": positions[None], "layout": layout}

    def head_outputs(self, head: ChunkedHead, hidden: torch.Tensor, batch: Packed) -> Any:
        """What the head would give for the whole micro-batch, from this rank's [nodes, hidden] states."""
        own_nodes = batch.predictors - self.place * len(hidden)
        mine = ((own_nodes >= 0) & (own_nodes < len(hidden))).nonzero()[:, 0]
        # With one more that counts for nothing, since a rank that holds only prompts must run the head too.
        rows = pad(mine, (0, 1))
        predictors = own_nodes[rows].clamp(0, len(hidden) - 1)
        outputs = head(hidden, predictors, batch.targets[rows], batch.masks and batch.masks[rows])

        def whole(own: torch.Tensor) -> torch.Tensor:
            total = own.new_zeros(len(batch.predictors), *own.shape[1:]).index_copy(
                0, mine, own[:-1].detach()
            )
            dist.all_reduce(total, group=self.group)
            return total.index_copy(0, mine, own[:-1])

        if head.likeliest:
            return tuple(map(whole, outputs))
        head.entropies = whole(head.entropies)
        return whole(outputs)

    def gathered(self, hidden: torch.Tensor) -> torch.Tensor:
        """All ranks' [nodes, hidden] states, without a gradient."""
        parts = [torch.empty_like(hidden) for _ in range(self.size)]
        dist.all_gather(parts, hidden.contiguous(), group=self.group)
        return torch.cat(parts)
