"""Constraint terms. Their public names are in `civa_jax` and `civa_jax.pure`."""
