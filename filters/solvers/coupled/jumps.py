"""Switches and jumps, as an operator on a density in each regime.

With qₖ the density in regime k, s the switches' rates and r the jumps',

    dqₖ/dt = Σₗ sₗₖ qₗ + Σⱼ Jₖⱼ(rₖⱼ qₖ) - (Σₗ sₖₗ + Σⱼ rₖⱼ) qₖ

J moves mass to where a jump lands. Given the start, each state lands independently, so its
Galerkin form is (Jq, φₐψ_b) = Σₚ massₚ E[φₐ(x') | p] E[ψ_b(y') | p], over the nodes p.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Cube, Floats, Ints, IntVector, Matrix
from zakai.filters.formulas.graph import REGIME, VALUE, Requirement, Scope
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.vectors import add_scaled
from zakai.filters.model.description import Model, State
from zakai.filters.model.jumps import Jump
from zakai.filters.solvers.bases import Axis
from zakai.filters.solvers.fixed.grid import Grid

# Values of a jump's standard normal draw. Neighbours land within a node's spacing of each other,
# even if the jump spreads over the whole range.
DRAWS = np.linspace(-6.0, 6.0, 769)
DRAW_WEIGHTS = np.exp(-(DRAWS**2) / 2) / np.exp(-(DRAWS**2) / 2).sum()
NEGLIGIBLE_TERM = 1e-5  # of the series for the exponential, as a share of the mass
MOST_TERMS = 20  # with at most one jump expected, the last is below 1e-12


class Arrivals(NamedTuple):
    """Along one axis. Most nodes share their law of landing with others, which saves work."""

    functions: Floats  # [law, function]: the mean of each function under that law
    laws: Ints  # [node]


class Landing(NamedTuple):
    """One jump in one regime."""

    regime: int
    mass_rates: Floats  # [node]: the rate, times what turns a coefficient into a mass
    first: Arrivals
    second: Arrivals


@kernel
def _sum_by_first_law(
    masses: Matrix, first_laws: IntVector, second_laws: IntVector, second: Matrix, sums: Cube
) -> None:
    """sums[member, first law, b] += Σₚ massₚ E[ψ_b(y') | p]"""
    for member in range(2):
        for p in range(len(first_laws)):
            add_scaled(sums[member, first_laws[p]], masses[member, p], second[second_laws[p]])


class JumpOperator:
    def __init__(self, model: Model, axes: tuple[Axis, ...], grid: Grid) -> None:
        regimes, nodes = max(len(model.regimes), 1), grid.points.shape[1]
        self.switches = np.zeros((regimes, regimes, nodes))  # [from, to, node]
        self.leaving = np.zeros((regimes, nodes))
        self.undefined = np.zeros((regimes, nodes))  # 1 where a formula fails
        self.landings: list[Landing] = []
        for regime in range(regimes):
            scope: Scope = {
                **dict(zip(model.state_names, grid.points, strict=True)),
                REGIME: regime,
            }
            for jump in model.all_jumps:
                rate = self._values(regime, Requirement("", jump.rate, 0.0), scope)
                self.leaving[regime] += rate
                if jump.regime >= 0:
                    self.switches[regime, jump.regime] = rate
                elif rate.any():
                    first, second = (
                        self._arrivals(jump, state, axis, regime, scope)
                        for state, axis in zip(model.states, axes, strict=True)
                    )
                    mass_rates = rate * grid.root_weights
                    self.landings.append(Landing(regime, mass_rates, first, second))
        self.fastest = float(self.leaving.max())
        self.nbytes = sum(
            each.first.functions.nbytes + each.second.functions.nbytes for each in self.landings
        )
        self._root_weights = grid.root_weights

    def advance(self, pairs: Floats, duration: float) -> None:
        """In place, for pairs[regime, (density, error), node], by Taylor's series."""
        parts = max(math.ceil(self.fastest * duration), 1)
        for _ in range(parts):
            term = pairs
            for order in range(1, MOST_TERMS + 1):
                term = self._rate_of_change(term) * (duration / parts / order)
                pairs += term
                next_mass = (np.abs(term[:, 0]) * self.leaving).sum(axis=0) @ self._root_weights
                if next_mass * duration / parts / (order + 1) < NEGLIGIBLE_TERM:
                    break

    def _rate_of_change(self, pairs: Floats) -> Floats:
        change: Floats = np.einsum("lkn,lmn->kmn", self.switches, pairs)
        change -= self.leaving[:, None] * pairs
        for regime, mass_rates, first, second in self.landings:
            sums = np.zeros((2, *first.functions.shape))
            masses = pairs[regime] * mass_rates
            _sum_by_first_law(masses, first.laws, second.laws, second.functions, sums)
            change[regime] += (first.functions.T @ sums).reshape(2, -1)
        return change

    def _values(self, regime: int, requirement: Requirement, scope: Scope) -> Floats:
        value, is_met = requirement.enforced()
        self.undefined[regime, is_met.evaluate(scope) == 0] = 1.0
        return value.evaluate(scope)

    def _arrivals(
        self, jump: Jump, state: State, axis: Axis, regime: int, scope: Scope
    ) -> Arrivals:
        target, spread = jump.change_of(state.name)
        if state.name in jump.laws:
            means = DRAW_WEIGHTS @ _functions_at(state, axis, target.evaluate({VALUE: DRAWS}))
            return Arrivals(means[None], np.zeros(self.leaving.shape[1], np.int64))
        laws = np.column_stack(
            [
                self._values(regime, Requirement("", target), scope),
                self._values(regime, Requirement("", spread, 0.0), scope),
            ]
        )
        distinct, places = np.unique(laws, axis=0, return_inverse=True)
        rows = [
            DRAW_WEIGHTS @ _functions_at(state, axis, mean + sd * DRAWS)
            if sd
            else _functions_at(state, axis, np.array([mean]))[0]
            for mean, sd in distinct
        ]
        return Arrivals(np.array(rows), places.ravel())


def _functions_at(state: State, axis: Axis, points: Floats) -> Floats:
    """A wall reflects a landing, and a circle wraps it. Beyond an open end it is lost."""
    if state.boundary != "open":
        period = state.period or 2 * axis.width
        offsets = (points - axis.lower) % period
        points = axis.lower + np.where(offsets <= axis.width, offsets, period - offsets)
    return axis.values(points)
