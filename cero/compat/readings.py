"""A run that an earlier release began has not stored its prompts. They are made again here, as they were then."""

import logging
from collections.abc import Mapping
from datetime import date
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from transformers import AutoTokenizer

from cero.compat.begun_date import day_of_digest
from cero.compat.first_reading import prompts_as_first_read
from cero.compat.second_reading import prompts_as_begun
from cero.compat.templating import EarlierTemplater
from cero.compat.third_reading import prompts_as_third_read
from cero.config import Config
from cero.data.templating import Templater
from cero.models.source import open_model
from cero.records import Problem, Prompt, ToolOffer
from cero.runs import folder as files
from cero.runs.folder import RunFolder
from cero.runs.identity import data_digest

# By reading, the settings that choose among the prompts. The run's own choice cannot show a change in them.
CHOOSING = {1: (), 2: ("max_prompts",), 3: ("max_prompts", "max_prompt_tokens", "drop_eval_overlap")}
logger = logging.getLogger("cero")


def with_date(config: Config, day: str | None) -> Config:
    return config.model_copy(update={"data": config.data.model_copy(update={"date": day})})


def older_prompts(
    config: Config, folder: RunFolder, before: Mapping[str, Any], tokenizer: Any, offer: ToolOffer | None
) -> tuple[list[Prompt], str | None] | None:
    """With the day that they show. None for any other run, and if the data has changed, which `reconcile` reports."""
    reading, digest = before.get("reading", 1), before["facts"]["data_digest"]
    if reading not in CHOOSING or any(
        getattr(config.data, key) != before["config"]["data"][key] for key in CHOOSING[reading]
    ):
        return None
    try:
        rows = pq.read_table(folder / files.PROMPTS, columns=["id", "text", "gold"]).to_pylist()
    except (OSError, pa.ArrowException) as error:
        logger.warning(
            "Cannot read %s (%s), so the data is read by today's rules.", folder / files.PROMPTS, error
        )
        return None
    if reading < 3:
        tokenizer, offer = (
            AutoTokenizer.from_pretrained(open_model(config.model).path, trust_remote_code=False),
            None,
        )

    def read(config: Config, check: bool = True) -> list[Prompt] | None:
        ids = [row["id"] for row in rows]
        if reading == 1:  # its templates differed too
            return prompts_as_first_read(config, tokenizer, ids)
        if reading == 2:
            return prompts_as_begun(config, tokenizer, [Problem(**row) for row in rows])
        return prompts_as_third_read(
            config, EarlierTemplater(tokenizer, config.data, offer=offer), ids, check
        )

    def probe(day: str | None) -> list[int]:
        data = with_date(config, day or config.data.date).data
        text = Templater(tokenizer, data, keep_default_system=True, offer=offer).render(
            [{"role": "user", "content": "?"}]
        )
        return tokenizer(text, add_special_tokens=False)["input_ids"]

    if not config.data.date and Templater(tokenizer, config.data).writes_date:
        # Every start that was not refused fell on the run's first day, and wrote this file.
        near = date.fromtimestamp((folder / files.IDENTITY).stat().st_mtime)
        # Whether another prompt would have been too long may rest on the day.
        undated = read(config, check=False)
        if not (day := undated and day_of_digest(undated, digest, probe, near)):
            logger.warning(
                "This run's chat template wrote the day on which it began, and no day gives its prompts. If its data "
                "is unchanged, set data.date to that day."
            )
            return None
        config = with_date(config, day)
    prompts = read(config)
    return (prompts, config.data.date) if prompts and data_digest(prompts) == digest else None
