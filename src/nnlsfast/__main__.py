"""`python -m nnlsfast`."""

import sys

from nnlsfast._cli import main

if __name__ == "__main__":
    sys.exit(main())
