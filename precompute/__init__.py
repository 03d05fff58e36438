"""Off line: a model's Galerkin and chaos matrices, the choice of method and size, the cache."""
