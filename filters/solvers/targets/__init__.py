"""Many targets: a Poisson multi-Bernoulli filter, whose tracks run on the mixture's kernels."""
