"""`start.py WAY CONFIG [KEY=VALUE ...]`: a user's script."""

import json
import sys
from pathlib import Path

import cero
from cero.config import Config

if __name__ == "__main__":
    way, path, *overrides = sys.argv[1:]
    values = json.loads(Path(path).read_text())
    cero.train({"file": path, "dict": values, "object": Config(**values)}[way], overrides=overrides)
