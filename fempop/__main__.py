"""`python -m fempop` is the `fempop` command."""

import sys

from fempop.cli.main import main

sys.exit(main())
