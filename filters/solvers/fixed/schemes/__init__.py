"""The papers' other ways to take one regular row."""
