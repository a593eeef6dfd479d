"""Finding, checking and reading what users have on disk."""
