"""The result folder: writing, committing, loading and migrating."""
