"""Regimes and jumps on a fixed basis of two states."""
