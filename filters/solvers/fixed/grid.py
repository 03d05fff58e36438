"""A tensor product of bases, as the arrays that kernels read."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Cube, Floats, Matrix, Vector
from zakai.filters.solvers.bases import Axis


class Grid(NamedTuple):
    """All axes have `size` functions; the last one varies fastest along a vector."""

    size: int
    points: Matrix  # [state, node]
    root_weights: Vector
    flat: Vector  # the even density of mass one
    spacing: Vector
    open_ends: Matrix  # [state, end]: 1 where the state could in truth go further
    modes: Cube  # [state, mode, node]
    kept: Vector  # under total-degree truncation, 1 for each mode in the basis; else empty


class Quadrature(NamedTuple):
    """For Galerkin integrals along each axis. Shorter rules are padded with zero weights."""

    points: Matrix  # [state, point]
    values: Cube  # [state, point, function]
    slopes: Cube
    derivative: Cube  # [state, node, node]
    wavenumber: Vector  # the norm of d/dx on each axis


def outer(factors: list[Floats]) -> Floats:
    return np.asarray(reduce(np.multiply.outer, factors), dtype=np.float64).ravel()


def make_grid(axes: list[Axis], open_ends: list[tuple[bool, bool]], total_degree: bool) -> Grid:
    size = axes[0].size
    root_weights = outer([axis.root_weights for axis in axes])
    degrees = np.indices([size] * len(axes)).sum(axis=0).ravel()
    return Grid(
        size=size,
        points=np.array([m.ravel() for m in np.meshgrid(*(a.nodes for a in axes), indexing="ij")]),
        root_weights=root_weights,
        flat=root_weights / (root_weights @ root_weights),
        spacing=np.array([axis.width / size for axis in axes]),
        open_ends=np.array(open_ends, dtype=np.float64),
        modes=np.array([axis.modes for axis in axes], order="C"),
        kept=(degrees < size) * 1.0 if total_degree and len(axes) > 1 else np.empty(0),
    )


def make_quadrature(axes: list[Axis]) -> Quadrature:
    rules = [axis.quadrature() for axis in axes]
    longest = max(len(rule[0]) for rule in rules)
    points = np.array([np.resize(rule[0], longest) for rule in rules])
    values, slopes = np.zeros((2, len(axes), longest, axes[0].size))
    for i, rule in enumerate(rules):
        values[i, : len(rule[0])], slopes[i, : len(rule[0])] = rule[1:]
    top_slopes = [s @ axis.modes[-2:].T for s, axis in zip(slopes, axes, strict=True)]
    return Quadrature(
        points=points,
        values=values,
        slopes=slopes,
        derivative=np.array([axis.derivative() for axis in axes], order="C"),
        wavenumber=np.array(
            [
                np.linalg.norm(top, axis=0).max()
                * (1.5 if axis.family in ("hermite", "gaussian") else 1.0)
                for top, axis in zip(top_slopes, axes, strict=True)
            ]
        ),
    )
