"""A normal prior for one run, in place of the model's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zakai.filters.errors import DataError, ModelError
from zakai.filters.formulas.names import Names
from zakai.filters.formulas.toml_table import Table
from zakai.filters.model.description import Model
from zakai.filters.model.prior_forms import Bounds, read_correlation, read_prior


def with_prior(model: Model, prior: Any) -> Model:
    """`prior` has a mean and a covariance: under those keys, as attributes, or as a pair."""
    if model.targets:
        raise DataError("prior: targets are born from the model's own priors; set them there")
    dims = len(model.states)
    wanted = f"give a mean of {dims} numbers, and a covariance of {dims} by {dims}"
    try:
        if isinstance(prior, Mapping):
            parts = [prior[key] for key in ("mean", "covariance")] + [None] * (len(prior) - 2)
        else:
            parts = [prior.mean, prior.covariance] if hasattr(prior, "covariance") else list(prior)
        mean, covariance = (np.array(part, np.float64, ndmin=n) for n, part in enumerate(parts, 1))
    except (KeyError, TypeError, ValueError):
        raise DataError(f"prior: is not usable; {wanted}") from None
    if mean.shape != (dims,) or covariance.shape != (dims, dims):
        raise DataError(f"prior: has the shapes {mean.shape} and {covariance.shape}; {wanted}")
    variances = np.diag(covariance)
    if not np.isfinite(covariance).all() or variances.min() < 0 or covariance[variances == 0].any():
        raise DataError(
            "prior.covariance: is not positive; give finite numbers, with variances of zero or more"
        )
    sd, states = np.sqrt(variances), []
    unit = np.where(sd > 0, sd, 1.0)
    correlation = covariance / np.outer(unit, unit)
    try:
        for state, middle, own in zip(model.states, mean.tolist(), sd.tolist(), strict=True):
            form = Table(
                {state.name: {"mean": middle, "sd": own} if own else middle}, "prior", Names()
            )
            bounds = Bounds(state.range if state.boundary != "open" else None, state.boundary)
            states.append(replace(state, prior=read_prior(state.name, form, state.name, bounds)))
        table = Table({"correlation": correlation.round(12).tolist()}, "prior", Names())
        tied = read_correlation(table, {state.name: state.prior for state in states})
    except ModelError as error:
        raise DataError(str(error).replace("prior.correlation", "prior.covariance")) from None
    return replace(model, states=tuple(states), correlation=tied)
