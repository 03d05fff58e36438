"""Particles for a model with no noise in its motion, whose first state settles its whole path."""
