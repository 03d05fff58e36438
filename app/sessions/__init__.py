"""Sessions: their writers, commits and subscribers."""
