"""Reading, de-duplicating and templating prompts."""

from cero.data.files import read_rows
from cero.data.prepare import PreparedData, prepare_data

__all__ = ["PreparedData", "prepare_data", "read_rows"]
