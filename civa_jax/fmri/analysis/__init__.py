"""Cleaning, spectra, connectivity, tests and comparisons."""
