"""``python -m distla``."""

import sys

from distla._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
