"""The `data` section."""

import datetime
from typing import Literal

from pydantic import Field, JsonValue, field_validator

from cero.config.arithmetic import ArithmeticConfig
from cero.config.section import Section

SEEDS = "builtin:seeds"
# The options that settle a refusal. They apply to any source, since a config may set them for another one.
SETTLING = ("decimal_mark", "lost_backslashes", "suspect_rows", "max_dropped")


class SourceOptions(Section):
    """How one source is read. In `data` they are for `train`; an evaluation set takes `source?key=value`."""

    split: str | None = Field(default=None, min_length=1)
    """The split of a hub set or folder. `null` is `train`, or the only split."""
    subset: str | None = Field(default=None, min_length=1)
    """The subset of a hub set or folder that has several."""
    prompt_column: str | None = Field(default=None, min_length=1)
    """The column of problems or message lists; `a.b` is a nested field. `null` tries the usual names.
    `a+b` joins two columns of text."""
    answer_column: str | None = Field(default=None, min_length=1)
    """The column of golds; `a.b` is a nested field. `null` tries the usual names."""
    image_column: str | None = Field(default=None, min_length=1)
    """The column of images, or several as `a+b`. `null` is `images` or `image`."""
    encoding: str | None = Field(default=None, min_length=1)
    """A text file's encoding, such as `cp1252`. `null` follows its byte-order mark, or else is UTF-8."""
    several_golds: Literal["equal", "parts", "alternatives"] | None = None
    """What a list of golds means: `parts` must all be given, and any one of `alternatives` scores. `null` is
    `equal`, which keeps a row only if its golds are spellings of one answer."""
    choice_gold: Literal["from_0", "from_1", "text"] | None = None
    """How a gold that is no letter names one of a row's choices: by its place, or by its text. `null` decides
    from the whole source."""
    ignore_columns: str | None = Field(default=None, min_length=1)
    """Columns to keep out of the prompt, as `a+b`, such as `image` or `tools`. Your own reward still gets them."""
    decimal_mark: Literal["point", "comma"] | None = None
    """Under `comma` the gold `2,5` is 2.5 and `1.200` is 1200, and under `point` they are a list and 1.2. `null`
    refuses a source in which either could be meant."""
    lost_backslashes: Literal["restore", "keep"] | None = None
    """What becomes of LaTeX whose backslash turned into a control character, as `\\frac` does in JSON. `null`
    refuses a source that has any."""
    suspect_rows: Literal["drop", "keep"] | None = None
    """What becomes of a row that is probably wrong, such as a gold that a spreadsheet turned into a date, or an
    SFT example whose thinking the chat template leaves out. `null` is `drop`."""
    max_dropped: float | None = Field(default=None, ge=0, le=1)
    """The share of a source's rows that may be dropped as unusable, or as too long, before it is refused. `null`
    is 0.05 for training and 0 for an evaluation set."""


class DataConfig(SourceOptions):
    train: str | list[str] = Field(default="arithmetic", min_length=1)
    """A file, a saved folder, a hub id, or a built-in task: `arithmetic`, `builtin:maze`, `builtin:countdown`,
    `builtin:coins`, `builtin:guess`, `builtin:largest` or `builtin:shapes`.
    `builtin:seeds` is rows that hold only a seed, and the default with
    `environment.factory`. Or a list of such sources, each in the form that `eval.sets` takes."""
    pass_rate_column: str | None = Field(default=None, min_length=1)
    """A column of known pass rates from 0 to 1, for the allocator's prior. Cells may be empty."""
    drop_eval_overlap: bool = True
    """Drop the training prompts and SFT examples that are also in an evaluation set. A begun run keeps its value."""
    template: Literal["auto", "chat", "plain"] = "auto"
    """`chat` uses the tokenizer's chat template, `plain` the bare text; `auto` is `chat` if there is one."""
    instruction: str = "auto"
    """What asks for the answer's form. `auto` keeps a prompt's own or else follows `reward.answer_format`;
    `boxed`, `answer_line`, `tags` or your own text replaces a prompt's own; an empty string changes nothing."""
    system_prompt: str | None = None
    """The system message of every prompt. `null` keeps the source's own; an empty string removes it, and the
    one that the chat template adds by itself too."""
    example: list[str] = []
    """A worked example before every prompt: the user's turn, the model's, and so on in pairs."""
    chat_template_kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    """Variables for the chat template, such as `{enable_thinking: false}`."""
    date: str | None = None
    """The day that a chat template writes as today's, such as `2025-03-01`. `null` is 2024-07-26, or the day that
    a begun run already has."""
    max_prompt_tokens: int = Field(default=1024, ge=1)
    """Longer training prompts are dropped and counted."""
    max_image_pixels: int = Field(default=768 * 768, ge=32 * 32)
    """A larger image is reduced to this many pixels, before the model's image processor gets it."""
    max_prompts: int | None = Field(default=None, ge=1)
    """Train on only the first this many usable prompts."""
    arithmetic: ArithmeticConfig = ArithmeticConfig()

    @field_validator("date")
    @classmethod
    def _is_a_day(cls, text: str | None) -> str | None:
        try:
            return text if text is None else datetime.date.fromisoformat(text).isoformat()
        except ValueError as error:
            raise ValueError(f"{text!r:.40} is no day. Write it as 2025-03-01") from error

    @field_validator("example")
    @classmethod
    def _turns_come_in_pairs(cls, turns: list[str]) -> list[str]:
        if len(turns) % 2:
            raise ValueError(f"it has {len(turns)} turns. End it with the model's")
        return turns
