"""CERO: RL post-training that spends its rollouts where the model can still learn."""

import sys

from cero.runtime.moved import MovedModules

__version__ = "0.1.0"

# First, or a moved package's modules would be found on its path and run a second time.
sys.meta_path.insert(0, MovedModules())
