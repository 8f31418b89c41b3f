"""`python -m amr_policy`, the form that `torchrun -m` needs."""

import sys

from amr_policy._programs.cli import main

if __name__ == "__main__":
    sys.exit(main())
