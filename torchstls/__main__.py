"""`python -m torchstls`, which is also how `torchrun -m` starts the command line."""

import sys

from torchstls.cli import main

if __name__ == "__main__":
    sys.exit(main())
