"""Finding tokens that a model was never trained to write, from the rows of its output head alone."""

from collections.abc import Collection

import torch
from transformers.core_model_loading import revert_weight_conversion

from cero.errors import UserError
from cero.models.fingerprint import read_tensors
from cero.models.source import ModelSource

# Distances between rows, as shares of the median row's length. The end of a turn lies at 0.015 in SmolLM2-135M,
# which never wrote it, and at 0.14 in the instruct model that was tuned from that.
SAME, NEARLY_THE_SAME = 0.002, 0.05
CHUNK_ROWS = 8192


def untrained_tokens(source: ModelSource, tokens: Collection[int]) -> list[int]:
    """Those whose row is that of another token, or the mean of several others.

    Whatever the layers below the head compute, one of those others is then at least as likely.
    """
    head = _head_weight(source)
    usual_length = _distances(head, torch.zeros(head.shape[1])).median()
    found = []
    for token in sorted(tokens):
        # Fine-tuning may move a row only a little. So a small distance is enough only with a second sign: the
        # template ends a turn with the token, and the model's own files do not.
        is_new_end = token in source.stop_ids and not source.declared_ends.includes(token)
        limit = NEARLY_THE_SAME if is_new_end else SAME
        if _distance_to_neighbours(head, token) <= limit * usual_length:
            found.append(token)
    return found


def _distance_to_neighbours(head: torch.Tensor, token: int) -> float:
    """The least from the token's row to the mean of its 1, 2, 4, ... nearest rows."""
    row = head[token].float()
    nearest = _distances(head, row).argsort()
    nearest = nearest[nearest != token]
    total, count, distances = torch.zeros_like(row), 0, []
    while count < len(nearest):
        further = nearest[count : count + min(max(count, 1), CHUNK_ROWS)]
        total += head[further].float().sum(0)
        count += len(further)
        distances.append(float((total / count - row).norm()))
    return min(distances)


def _distances(head: torch.Tensor, row: torch.Tensor) -> torch.Tensor:
    return torch.cat([(rows.float() - row).norm(dim=1) for rows in head.split(CHUNK_ROWS)])


def _head_weight(source: ModelSource) -> torch.Tensor:
    """From the model's files, where a tied head may have either of its names, after any prefix."""
    outline = source.outline()
    head = outline.get_output_embeddings().weight
    names = [name for name, weight in outline.named_parameters(remove_duplicate=False) if weight is head]
    on_disk = revert_weight_conversion(outline, dict.fromkeys(names, head))
    endings = tuple(".".join(name.split(".")[-2:]) for name in (*names, *on_disk))
    for _, weight in read_tensors(source.path, endings):
        if weight.shape == head.shape:
            return weight
    raise UserError(f"{source.path} lacks weights such as {names[0]}. Fetch or save the model again.")
