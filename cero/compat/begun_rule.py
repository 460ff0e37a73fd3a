"""A run keeps the allocation rule that it began with."""

import logging
from collections.abc import Mapping
from typing import Any

from cero.config import Config


def with_begun_rule(config: Config, identity: Mapping[str, Any] | None) -> Config:
    """`cero` ages by default, so the very command that began a run without ageing would be refused."""
    if identity is None or identity["config"]["allocator"]["ageing"] or not config.allocator.ageing:
        return config
    if config.allocator.name == "cero":
        logging.getLogger("cero").info(
            "This run began with allocator.ageing=false, and stays so. Set another output_dir to train with ageing."
        )
    return config.model_copy(update={"allocator": config.allocator.model_copy(update={"ageing": False})})
