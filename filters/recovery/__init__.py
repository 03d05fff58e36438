"""What happens when a solver cannot hold the density: finer bases, windows, restarts."""
