"""Formulas as data, and the typed reading of the tables that hold them."""
