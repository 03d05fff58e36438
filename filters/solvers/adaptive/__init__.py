"""The filter whose basis follows the density."""
