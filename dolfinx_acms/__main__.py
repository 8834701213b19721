"""`python -m dolfinx_acms` is the command `dolfinx-acms`."""

import sys

from dolfinx_acms._command.main import main

if __name__ == "__main__":
    sys.exit(main())
