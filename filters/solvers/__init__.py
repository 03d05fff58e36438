"""The ways to hold and move a density, behind one protocol."""
