"""Who is who: guessed from the paths, or stated in a manifest."""
