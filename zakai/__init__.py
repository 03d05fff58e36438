"""Filter arrays or a DataFrame, with no server. These names are the library's public surface."""

from filters.errors import DataError, ModelError, ZakaiError
from zakai.library import Density, FitResult, Forecast, Model, Result, load, loads

__all__ = [
    "DataError",
    "Density",
    "FitResult",
    "Forecast",
    "Model",
    "ModelError",
    "Result",
    "ZakaiError",
    "load",
    "loads",
]
