"""``python -m civa_jax`` is the ``civa`` command."""

import sys

from civa_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
