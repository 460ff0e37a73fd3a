"""`python -m cero`, the form that torchrun and accelerate launch take."""

import sys

from cero.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
