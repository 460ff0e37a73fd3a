"""The `data` section."""

from typing import Literal

from pydantic import Field

from cero.config.arithmetic import ArithmeticConfig
from cero.config.section import Section


class DataConfig(Section):
    train: str = "arithmetic"
    """A file, a saved folder, a hub id, or `arithmetic` for the built-in task."""
    template: Literal["auto", "chat", "plain"] = "auto"
    """`chat` uses the tokenizer's chat template, `plain` the bare text; `auto` is `chat` where there is one."""
    instruction: str = "auto"
    """What asks for the answer's form: `auto` follows `reward.answer_format`, an empty string adds nothing."""
    max_prompt_tokens: int = Field(1024, ge=1)
    """Longer training prompts are dropped and counted."""
    max_prompts: int | None = Field(None, ge=1)
    """Train on only this many prompts."""
    arithmetic: ArithmeticConfig = ArithmeticConfig()
