"""How the releases that stored no prompts took a template's own system message out."""

from cero.data.templating import Templater


class EarlierTemplater(Templater):
    """It left the BOS of that message behind, also where every turn opens with one."""

    def _find_default_system(self) -> str:
        return super()._find_default_system().removeprefix(self._tokenizer.bos_token or "")
