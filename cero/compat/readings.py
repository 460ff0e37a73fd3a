"""A begun run keeps the prompts that it began with, however its data would be read today."""

import logging
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from transformers import AutoTokenizer

from cero.compat.first_reading import prompts_as_first_read
from cero.compat.second_reading import prompts_as_begun
from cero.config import Config
from cero.models.source import open_model
from cero.records import Problem, Prompt
from cero.runs.identity import READING, data_digest
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder

logger = logging.getLogger("cero")


def prompts_of_an_older_run(
    config: Config, folder: RunFolder, before: Mapping[str, Any] | None
) -> list[Prompt] | None:
    """None for any other run, and if the data has changed, which `reconcile` then reports."""
    if before is None or before.get("reading", 1) == READING:
        return None
    try:
        rows = pq.read_table(folder / files.PROMPTS, columns=["id", "text", "gold"]).to_pylist()
    except (OSError, pa.ArrowException) as error:
        logger.warning(
            "Cannot read %s (%s), so the data is read by today's rules.", folder / files.PROMPTS, error
        )
        return None
    tokenizer = AutoTokenizer.from_pretrained(open_model(config.model).path)
    if before.get("reading", 1) == 1:  # its templates differed too
        prompts = prompts_as_first_read(config, tokenizer, [row["id"] for row in rows])
    elif config.data.max_prompts != before["config"]["data"]["max_prompts"]:
        return None
    else:
        prompts = prompts_as_begun(config, tokenizer, [Problem(**row) for row in rows])
    return prompts if prompts and data_digest(prompts) == before["facts"]["data_digest"] else None
