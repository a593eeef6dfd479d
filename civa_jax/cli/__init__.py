"""The ``civa`` command."""
