"""`python -m jaxpool`."""

import sys

from jaxpool.cli import main

if __name__ == "__main__":
    sys.exit(main())
