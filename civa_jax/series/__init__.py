"""From series to networks, on arrays alone. The command and `fit_series` share all of it."""
