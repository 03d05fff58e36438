"""Filters on a fixed basis: splitting, chaos, yau and euler."""
