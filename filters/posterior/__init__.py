"""What can be asked of a filter: densities, questions, forecasts, smoothing, the check of fit."""
