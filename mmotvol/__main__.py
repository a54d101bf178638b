"""``python -m mmotvol`` is the ``mmotvol`` command."""

import sys

from mmotvol.cli import main

if __name__ == "__main__":
    sys.exit(main())
