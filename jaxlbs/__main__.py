"""`python -m jaxlbs` is the `jaxlbs` command."""

import sys

from jaxlbs.cli import main

if __name__ == "__main__":
    sys.exit(main())
