"""The square-root Kalman filter, for linear, normal models."""
