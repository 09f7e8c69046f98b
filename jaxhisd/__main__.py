"""`python -m jaxhisd`."""

import sys

from jaxhisd.cli import main

if __name__ == "__main__":
    sys.exit(main())
