"""The models that a server knows, and the building of uploads."""
