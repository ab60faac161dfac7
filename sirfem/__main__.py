"""`python -m sirfem` is the `sirfem` command."""

import sys

from sirfem.cli import main

sys.exit(main())
