"""`python -m pyro_cg` is the command line."""

import sys

from pyro_cg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
