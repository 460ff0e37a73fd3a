"""Which tokens a grammar allows. The samplers and the learner all ask here, so their probabilities agree."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cero.errors import TrainingError, UserError

REMEMBERED = 256
# In place of a banned token's logit. It is finite, so that a probability of 0 times it is 0.
BANNED = -1e9
Mask = NDArray[np.int32]  # a bit for each token, set where it is allowed


class Grammars:
    """A grammar is an xgrammar structural tag, as JSON. One of the `stop_ids` can come only where it is complete."""

    def __init__(self, tokenizer: Any, vocabulary: int, stop_ids: Sequence[int]) -> None:
        self._tokenizer, self.vocabulary = tokenizer, vocabulary
        self._stop_ids = [token for token in stop_ids if token < vocabulary]
        self.compiled = lru_cache(REMEMBERED)(self._compile)

    def matcher(self, grammar: str, sampled: Sequence[int] = ()) -> Any:
        """xgrammar's, after these tokens."""
        from xgrammar import GrammarMatcher

        matcher = GrammarMatcher(self.compiled(grammar))
        for token in sampled:
            accept(matcher, token)
        return matcher

    def masks(self, grammar: str, sampled: Sequence[int]) -> Iterator[Mask]:
        """The one under which each token was drawn."""
        matcher = self.matcher(grammar)
        for token in sampled:
            yield self.next_mask(matcher)
            accept(matcher, token)

    def next_mask(self, matcher: Any) -> Mask:
        mask = self.allowing_all()
        matcher.fill_next_token_bitmask(mask)
        return mask

    def allowing_all(self) -> Mask:
        return np.full((self.vocabulary + 31) // 32, -1, np.int32)

    @cached_property
    def _compiler(self) -> Any:
        from xgrammar import GrammarCompiler, TokenizerInfo

        tokens = TokenizerInfo.from_huggingface(
            self._tokenizer, vocab_size=self.vocabulary, stop_token_ids=self._stop_ids
        )
        return GrammarCompiler(tokens, max_threads=torch.get_num_threads(), cache_enabled=False)

    def _compile(self, grammar: str) -> Any:
        try:
            return self._compiler.compile_structural_tag(grammar)
        except RuntimeError as error:
            cause = re.sub(r"\[[\d:]+\] \S+ ", "", str(error)).strip()  # without xgrammar's time and file
            raise UserError(f"the schema cannot be compiled: {cause:.300}") from error


def accept(matcher: Any, token: int) -> None:
    if not matcher.accept_token(token):
        raise TrainingError(f"the token {token} was sampled where its grammar does not allow it.")


def banned_by(masks: torch.Tensor, vocabulary: int) -> torch.Tensor:
    """From [rows, words] masks to [rows, vocabulary] flags. Tokens beyond the masks are banned."""
    bits = 1 << torch.arange(8, dtype=torch.uint8, device=masks.device)
    banned = ((masks.view(torch.uint8)[:, :, None] & bits) == 0).flatten(1)
    return torch.nn.functional.pad(banned, (0, vocabulary - banned.shape[1]), value=True)
