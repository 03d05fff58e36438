"""The Wiener chaos matrices of dq = A q dt + Σ s q dy, and the choice of their order.

With ψ_α = φ_α/α!, the system (2.22) of Lototsky, Mikulevicius and Rozovskii, which is (4.5) of
Fung and Lototsky, reads ψ_α' = A ψ_α + Σ m_k(t) s_l ψ_{α-(l,k)}, and q = Σ ψ_α He_α(ξ).
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import expm

from zakai.filters.arrays import Floats, Ints

SERIES_ERROR = 1e-4
ORDERS = range(2, 17)
SUBSTEPS = tuple(2**power for power in range(11))
SLICES = 32


def index_count(variables: int, order: int) -> int:
    return math.comb(variables + order, order)


def multi_indices(variables: int, order: int) -> Ints:
    """All with length at most `order`, by rising length."""
    rows = [
        [picks.count(variable) for variable in range(variables)]
        for length in range(order + 1)
        for picks in combinations_with_replacement(range(variables), length)
    ]
    return np.array(rows, dtype=np.int64).reshape(len(rows), variables)


def chaos_matrices(
    generator: Floats,
    sensors: Floats,
    modes: int,
    order: int,
    duration: float,
    start: Floats,
    progress: Callable[[str], None],
) -> Floats:
    """ψ_α(duration) @ start for each multi-index, by Runge-Kutta with the integrating factor."""
    indices = multi_indices(len(sensors) * modes, order)
    places = {tuple(alpha): place for place, alpha in enumerate(indices)}
    links = []
    for variable, unit in enumerate(np.eye(indices.shape[1], dtype=np.int64)):
        raised = np.flatnonzero(indices[:, variable])
        links.append((raised, [places[tuple(alpha - unit)] for alpha in indices[raised]]))

    def coupling(time: float, solutions: Floats) -> Floats:
        result = np.zeros_like(solutions)
        for variable, (raised, lowered) in enumerate(links):
            sensor, mode = divmod(variable, modes)
            height = math.sqrt((2 if mode else 1) / duration)
            wave = height * math.cos(math.pi * mode * time / duration)
            result[raised] += (wave * sensors[sensor])[:, None] * solutions[lowered]
        return result

    slices = SLICES * max(1, modes // 2)
    step = duration / slices
    half = expm(generator * step / 2)
    solutions = np.zeros((len(indices), *start.shape))
    solutions[0] = start
    for index in range(slices):
        progress(f"chaos matrices, {100 * index // slices}%")
        time = index * step
        moved, first = half @ solutions, half @ coupling(time, solutions)
        second = coupling(time + step / 2, moved + step / 2 * first)
        third = coupling(time + step / 2, moved + step / 2 * second)
        fourth = coupling(time + step, half @ (moved + step * third))
        solutions = half @ (moved + step / 6 * (first + 2 * second + 2 * third)) + step / 6 * fourth
    return solutions


def series_error(sharpness: float, order: int, substeps: int) -> float:
    """The worst error of the cut series for exp(aξ - a²/2), relative to its value at the true
    state, when |a| = |s|√Δ reaches `sharpness` and the noise reaches four deviations."""
    a = np.linspace(-sharpness, sharpness, 41)[:, None, None] / math.sqrt(substeps)
    truth = np.linspace(0, sharpness, 11)[:, None] / math.sqrt(substeps)
    xi = truth + np.array([-4, 0, 4]) / math.sqrt(substeps)
    with np.errstate(all="ignore"):
        terms = [np.ones(np.broadcast_shapes(a.shape, xi.shape)), a * xi]
        for n in range(1, order):
            terms.append((a * xi * terms[-1] - a * a * terms[-2]) / (n + 1))
        miss = np.abs(sum(terms) - np.exp(a * xi - a * a / 2)) / np.exp(truth * xi - truth**2 / 2)
    return float(np.nan_to_num(miss, nan=np.inf).max()) * substeps


def choose_order(
    sharpness: float, variables: int, most_indices: int, order: int | None, substeps: int | None
) -> tuple[int, int]:
    """The cheapest order and sub-steps with a small series error, or else the most accurate."""
    orders = [n for n in ORDERS if index_count(variables, n) <= most_indices] or [ORDERS[0]]
    options = [
        (max(series_error(sharpness, n, s), SERIES_ERROR), index_count(variables, n) + 4 * s, n, s)
        for n in ([order] if order else orders)
        for s in ([substeps] if substeps else SUBSTEPS)
    ]
    return min(options)[2:]
