"""A diffusion, dx = drift dt + diffusion dV, in Itô's sense.

Its formulas are numbered: each state's drift, then the noise matrix by rows. Paths are sampled by
Heun's method for the drift and Itô's for the noise, of weak order two for additive noise and one
otherwise. Linear motion is sampled exactly. Each wall takes one more draw, after the noises.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import expm

from zakai.filters.arrays import Floats, Matrix, Vector
from zakai.filters.formulas.toml_table import Table
from zakai.filters.formulas.tree import Formula, Requirement, number
from zakai.filters.kernels.bytecode import coefficients, evaluate, is_zero
from zakai.filters.kernels.compiling import deferred, inlined
from zakai.filters.kernels.equations import Boundary, Equations
from zakai.filters.kernels.linear import affine, cholesky, times, transition
from zakai.filters.kernels.vectors import add_scaled, assign, duplicate, fill, matrix, vector
from zakai.filters.motion.base import Motion, confine
from zakai.filters.motion.walls import clamp, push_off_walls

MAX_NOISE_SOURCES = 16


@inlined
def noise_formula(eq: Equations, state: int, source: int) -> int:
    return len(eq.states) + state * eq.sources + source


@deferred
def drift_at(
    eq: Equations, points: Matrix, time: float, inputs: Vector, undefined: Vector
) -> Matrix:
    result = matrix(len(points), points.shape[1])
    for state in range(len(points)):
        evaluate(eq, state, points, time, inputs, result[state], undefined)
    return result


@deferred
def covariance_at(
    eq: Equations, points: Matrix, time: float, inputs: Vector, undefined: Vector
) -> Matrix:
    """The noise matrix times its transpose: entry (i, j) is in row i * dims + j."""
    dims, count = points.shape
    result = matrix(dims * dims, count)
    column = matrix(dims, count)
    for source in range(eq.sources):
        for i in range(dims):
            evaluate(eq, noise_formula(eq, i, source), points, time, inputs, column[i], undefined)
        for i in range(dims):
            for j in range(dims):
                for p in range(count):
                    result[i * dims + j, p] += column[i, p] * column[j, p]
    return result


@deferred
def sample_step(
    eq: Equations,
    time: float,
    duration: float,
    inputs: Vector,
    normals: Matrix,
    points: Matrix,
    undefined: Vector,
) -> None:
    if eq.linear:
        _move_linear(eq, time + duration / 2, duration, inputs, normals, points, undefined)
    else:
        _move_by_heun(eq, time, duration, inputs, normals, points, undefined)


@deferred
def _move_by_heun(
    eq: Equations,
    time: float,
    duration: float,
    inputs: Vector,
    normals: Matrix,
    points: Matrix,
    undefined: Vector,
) -> None:
    dims, count = points.shape
    drift = drift_at(eq, points, time, inputs, undefined)
    began, moved, entry = duplicate(points), duplicate(points), vector(count)
    rates, wall = matrix(dims, count), eq.sources
    add_scaled(moved.ravel(), duration, drift.ravel())
    for source in range(eq.sources):
        for i in range(dims):
            formula = noise_formula(eq, i, source)
            if not is_zero(eq, formula):
                evaluate(eq, formula, points, time + duration / 2, inputs, entry, undefined)
                for p in range(count):
                    moved[i, p] += math.sqrt(duration) * entry[p] * normals[source, p]
                    rates[i, p] += entry[p] ** 2
    assign(points.ravel(), moved.ravel())
    clamp(eq.states, moved)
    later = drift_at(eq, moved, time + duration, inputs, undefined)
    add_scaled(points.ravel(), duration / 2, later.ravel())
    add_scaled(points.ravel(), -duration / 2, drift.ravel())
    for i in range(dims):
        if eq.states[i].boundary == Boundary.REFLECTING:
            lower, upper = eq.states[i].lower, eq.states[i].upper
            push_off_walls(lower, upper, duration, rates[i], began[i], normals[wall], points[i])
            wall += 1
    confine(eq.states, points)


@deferred
def linear_transition(
    eq: Equations, time: float, duration: float, inputs: Vector, undefined: Vector
) -> tuple[Matrix, Vector, Matrix]:
    """F, u and S of x' = F x + u + N(0, S), with the coefficients that hold at this time."""
    dims = len(eq.states)
    slope, push, noise = matrix(dims, dims), vector(dims), matrix(dims, dims)
    for i in range(dims):
        push[i] = coefficients(eq, i, time, inputs, slope[i], undefined)
    failed, units = vector(1), vector(dims)
    assign(noise.ravel(), covariance_at(eq, matrix(dims, 1), time, inputs, failed).ravel())
    if failed[0]:
        fill(undefined, 1.0)
    fill(units, 1.0)
    return transition(slope, push, noise, units, duration)


@deferred
def _move_linear(
    eq: Equations,
    time: float,
    duration: float,
    inputs: Vector,
    normals: Matrix,
    points: Matrix,
    undefined: Vector,
) -> None:
    flow, shift, spread = linear_transition(eq, time, duration, inputs, undefined)
    assign(points.ravel(), affine(shift, flow, points).ravel())
    kicks = times(cholesky(spread, 1e-14), normals)
    add_scaled(points.ravel(), 1.0, kicks.ravel())


@dataclass(frozen=True)
class Diffusion(Motion):
    drift: tuple[Formula, ...]
    noise: tuple[tuple[Formula, ...], ...]  # [state, source]

    keys = ("drift", "diffusion")
    sample_step = staticmethod(sample_step)

    @classmethod
    def read(cls, tables: Mapping[str, Table], variables: Collection[str]) -> Self:
        noise = _noise_matrix(tables, variables)
        drift = (t.formula("drift", t.require("drift", '"-x"'), variables) for t in tables.values())
        return cls(tuple(tables), tuple(drift), tuple(noise))

    def requirements(self) -> Iterator[Requirement]:
        for name, drift in zip(self.states, self.drift, strict=True):
            yield Requirement(f"states.{name}.drift", drift)
        for name, row in zip(self.states, self.noise, strict=True):
            yield from (Requirement(f"states.{name}.diffusion", entry) for entry in row)

    @property
    def sources(self) -> int:
        return len(self.noise[0])

    @cached_property
    def has_additive_noise(self) -> bool:
        return not any(entry.names() & set(self.states) for row in self.noise for entry in row)

    @cached_property
    def has_linear_mean(self) -> bool:
        return all(drift.is_affine(frozenset(self.states)) for drift in self.drift)

    def exact_path(
        self, inputs: Mapping[str, float], step: float, start: Floats, normals: Floats
    ) -> Floats | None:
        """By Van Loan's exponential. It spares a first run the compiling of `_move_linear`."""
        dims = len(self.states)
        units = 2 * np.abs(start) + 1
        scope = {
            **inputs,
            **dict(zip(self.states, units[:, None] * np.eye(dims, dims + 1, 1), strict=True)),
        }
        if "t" in self.names:
            return None
        drift = np.array([formula.evaluate(scope) for formula in self.drift])
        noise = np.array([[entry.evaluate(scope)[0] for entry in row] for row in self.noise])
        slope, diffusion = np.zeros((2, dims + 1, dims + 1))
        slope[:dims] = np.column_stack([(drift[:, 1:] - drift[:, :1]) / units, drift[:, 0]])
        diffusion[:dims, :dims] = noise @ noise.T
        if np.abs(slope[:, :dims]).sum() * step > 1:  # then exp(-slope step) costs digits
            return None
        block = expm(step * np.block([[-slope, diffusion], [0 * slope, slope.T]]))
        flow = block[dims + 1 :, dims + 1 :].T
        try:
            root = np.linalg.cholesky((flow @ block[: dims + 1, dims + 1 :])[:dims, :dims])
        except np.linalg.LinAlgError:  # a state with no noise at all
            return None
        path = np.concatenate([[start], normals @ root.T + flow[:dims, dims]])
        with np.errstate(all="ignore"):  # the caller sees if it runs away
            for doubling in range(len(normals).bit_length()):  # a prefix sum, through the flow
                reach = 1 << doubling
                path[reach:] += path[:-reach] @ np.linalg.matrix_power(flow[:dims, :dims], reach).T
        return path

    @property
    def has_correlated_noise(self) -> bool:
        columns = zip(*self.noise, strict=True)
        return any(sum(entry != number(0) for entry in column) > 1 for column in columns)


def _noise_matrix(
    tables: Mapping[str, Table], variables: Collection[str]
) -> list[tuple[Formula, ...]]:
    """Lists share their columns; each single formula gets a column of its own after them."""
    shared: dict[str, list[Formula]] = {}
    own: dict[str, Formula] = {}
    width = 0
    for name, table in tables.items():
        value = table.require("diffusion", "1.0")
        if isinstance(value, list):
            if not 1 <= len(value) <= MAX_NOISE_SOURCES or width not in (0, len(value)):
                wanted = f"{width}, as the states before it" if width else "1 to 16"
                raise table.error("diffusion", f"has {len(value)} entries; give {wanted}")
            width = len(value)
            shared[name] = [table.formula("diffusion", entry, variables) for entry in value]
            continue
        formula = table.formula("diffusion", value, variables)
        if formula.is_number and formula.value < 0:
            raise table.error("diffusion", "is negative; give zero or a positive number")
        if formula != number(0):
            own[name] = formula
    zero = number(0)
    return [
        (*shared.get(name, [zero] * width), *(own[o] if o == name else zero for o in own))
        or (zero,)
        for name in tables
    ]
