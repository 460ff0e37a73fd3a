"""The caller's first home."""

from cero.runtime.caller import Caller as Caller
from cero.runtime.caller import OverdueError as OverdueError
