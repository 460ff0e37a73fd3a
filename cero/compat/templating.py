"""How the releases that stored no prompts took a template's own system message out."""

from typing import Any

from cero.config.data import DataConfig
from cero.data.templating import Templater
from cero.records import ToolOffer


class EarlierTemplater(Templater):
    """It left the BOS of that message behind, also where every turn opens with one."""

    def __init__(self, tokenizer: Any, config: DataConfig, *, offer: ToolOffer | None = None) -> None:
        super().__init__(tokenizer, config, offer=offer, shields=False)

    def _find_default_system(self) -> str:
        return super()._find_default_system().removeprefix(self._tokenizer.bos_token or "")
