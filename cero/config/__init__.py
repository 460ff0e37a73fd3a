"""The typed config: its schema, and loading it from YAML."""

from cero.config.loading import load_config
from cero.config.schema import Config

__all__ = ["Config", "load_config"]
