"""Our grammars in the place of vLLM's own, which it would compile apart from the learner's.

vLLM's scheduler still fills and applies the masks, as it does for any structured output.
"""

from collections.abc import Mapping
from typing import Any

from cero.models.grammars import Grammars
from cero.rollout.rows import Row


class GrammarBackend:
    """vLLM's StructuredOutputBackend. In the place of a grammar, a request gives the name of its row."""

    def __init__(self, grammars: Grammars, rows: Mapping[str, Row]) -> None:
        self._grammars, self._rows = grammars, rows

    def install(self, engine: Any) -> None:
        engine.input_processor.structured_outputs_config = None  # its own check would ask for a tokenizer
        engine.engine_core.engine_core.structured_output_manager.backend = self

    def compile_grammar(self, _kind: object, name: str, stop_token_ids: object = None) -> Any:
        from vllm.v1.structured_output.backend_xgrammar import XgrammarGrammar

        row, grammars = self._rows[name], self._grammars
        # A partial rollout goes on from the middle of its grammar.
        matcher = grammars.matcher(row.grammar, row.token_ids)
        return XgrammarGrammar(grammars.vocabulary, matcher, grammars.compiled(row.grammar))

    def allocate_token_bitmask(self, rows: int) -> Any:
        from xgrammar import allocate_token_bitmask

        return allocate_token_bitmask(rows, self._grammars.vocabulary)

    def destroy(self) -> None:
        """It holds nothing of its own."""
