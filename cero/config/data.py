"""The `data` section."""

from typing import Literal

from pydantic import Field, JsonValue

from cero.config.arithmetic import ArithmeticConfig
from cero.config.section import Section


class SourceOptions(Section):
    """How one source is read. In `data` they are for `train`; an evaluation set takes `source?key=value`."""

    split: str | None = Field(default=None, min_length=1)
    """The split of a hub set or folder. `null` is `train`, or the only split."""
    subset: str | None = Field(default=None, min_length=1)
    """The subset of a hub set or folder that has several."""
    prompt_column: str | None = Field(default=None, min_length=1)
    """The column of problems or message lists; `a.b` is a nested field. `null` tries the usual names."""
    answer_column: str | None = Field(default=None, min_length=1)
    """The column of golds; `a.b` is a nested field. `null` tries the usual names."""
    encoding: str | None = Field(default=None, min_length=1)
    """A text file's encoding, such as `cp1252`. `null` follows its byte-order mark, or else is UTF-8."""


class DataConfig(SourceOptions):
    train: str = Field(default="arithmetic", min_length=1)
    """A file, a saved folder, a hub id, or `arithmetic` for the built-in task."""
    pass_rate_column: str | None = Field(default=None, min_length=1)
    """A column of known pass rates from 0 to 1, for the allocator's prior. Cells may be empty."""
    drop_eval_overlap: bool = False
    """Drop training prompts that are also in an evaluation set, rather than only warn of them."""
    template: Literal["auto", "chat", "plain"] = "auto"
    """`chat` uses the tokenizer's chat template, `plain` the bare text; `auto` is `chat` if there is one."""
    instruction: str = "auto"
    """What asks for the answer's form. `auto` keeps a prompt's own or else follows `reward.answer_format`;
    `boxed`, `answer_line` or your own text replaces a prompt's own; an empty string changes nothing."""
    system_prompt: str | None = None
    """The system message of every prompt. `null` keeps the source's own; an empty string removes it."""
    chat_template_kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    """Variables for the chat template, such as `{enable_thinking: false}`."""
    max_prompt_tokens: int = Field(default=1024, ge=1)
    """Longer training prompts are dropped and counted."""
    max_prompts: int | None = Field(default=None, ge=1)
    """Train on only the first this many usable prompts."""
    arithmetic: ArithmeticConfig = ArithmeticConfig()
