"""A model: its description, its file, its priors and its simulation."""
