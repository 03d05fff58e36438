"""One-dimensional bases, turned so that each function belongs to one quadrature node.

In that form a density is the vector c[i] = sqrt(weight[i]) q(node[i]), and multiplying by a
likelihood is elementwise. `modes` turns it back into the coefficients of the named functions.
The Hermite and Gaussian families are those of Frey, Schmidt and Xu.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import roots_hermite, roots_legendre

from zakai.filters.arrays import Floats
from zakai.filters.model.priors import cell_centres

GAUSSIAN_WIDTH = 1.2  # in spacings: wider bumps make the mass matrix ill-conditioned


@dataclass(frozen=True)
class Axis:
    """`family` is sine, cosine, fourier, hermite or gaussian."""

    family: str
    lower: float
    upper: float
    size: int

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @cached_property
    def nodes(self) -> Floats:
        return self.lower + self.width * _unit_rule(self.family, self.size)[0]

    @cached_property
    def root_weights(self) -> Floats:
        """The mass of the density c is root_weights @ c."""
        return math.sqrt(self.width) * _unit_rule(self.family, self.size)[1]

    @property
    def modes(self) -> Floats:
        """Orthogonal: row k gives the k-th smoothest function's coefficient."""
        return _unit_rule(self.family, self.size)[2]

    def values(self, points: Floats) -> Floats:
        """The nodal functions at points, as [point, function]: the density matrix."""
        unit = (points - self.lower) / self.width
        values = _functions(self.family, self.size, unit, False) @ self.modes
        if self.family in ("sine", "cosine"):
            values[(unit < 0) | (unit > 1)] = 0.0
        return values / math.sqrt(self.width)

    def density(self, coefficients: Floats, points: Floats) -> Floats:
        """`values(points) @ coefficients`, without a matrix as large as points by functions."""
        unit = (points - self.lower) / self.width
        modal = self.modes @ coefficients / math.sqrt(self.width)
        if self.family not in ("sine", "cosine"):
            return _functions(self.family, self.size, unit, False) @ modal
        turn = np.exp(1j * np.pi * unit)
        if len(points) * self.size < 50_000:
            series = np.vander(turn, self.size, increasing=True) @ modal
        else:
            series = np.polynomial.polynomial.polyval(turn, modal)
        if self.family == "sine":
            values = math.sqrt(2) * (series * turn).imag
        else:
            values = math.sqrt(2) * series.real + (1 - math.sqrt(2)) * modal[0]
        return np.asarray(np.where((unit < 0) | (unit > 1), 0.0, values))

    def quadrature(self) -> tuple[Floats, Floats, Floats]:
        """Points, and the functions' values and slopes there times the root of the weight."""
        points, values, slopes = _unit_quadrature(self.family, self.size)
        return self.lower + self.width * points, values, slopes / self.width

    def overlap(self, finer: "Axis") -> Floats:
        """The orthogonal projection onto this basis from a finer one on the same range."""
        points, weights = _integration_rule(finer.family, finer.size)
        points = self.lower + self.width * points
        return (self.values(points).T * (self.width * weights)) @ finer.values(points)

    def interpolation(self, other: "Axis") -> Floats:
        """[function, other's function]: takes coefficients to those that agree at its nodes."""
        return np.asarray(self.values(other.nodes).T * other.root_weights)

    def derivative(self) -> Floats:
        """The matrix that takes c to the same form of q'."""
        nodes, root_weights, modes = _unit_rule(self.family, self.size)
        slopes = _functions(self.family, self.size, nodes, True) @ modes
        return root_weights[:, None] * slopes / self.width


@lru_cache(maxsize=32)
def _unit_rule(family: str, size: int) -> tuple[Floats, Floats, Floats]:
    """Nodes, root weights and modes on the interval [0, 1]."""
    if family in ("sine", "cosine", "fourier"):
        spacing = 1 / (size + 1) if family == "sine" else 1 / size
        nodes = spacing * (np.arange(size) + (1.0 if family == "sine" else 0.5))
        root_weights = np.full(size, math.sqrt(spacing))
        modes = _functions(family, size, nodes, False).T
        return nodes, root_weights, modes / np.linalg.norm(modes, axis=1, keepdims=True)
    # The eigenvectors of multiplication by x; for Hermite functions, the Gauss rule.
    points, weights = _integration_rule(family, size)
    values = _functions(family, size, points, False)
    nodes, modes = np.linalg.eigh(values.T @ (values * (weights * points)[:, None]))
    peaks = np.einsum("ik,ki->i", _functions(family, size, nodes, False), modes)
    modes *= np.sign(peaks)
    return nodes, 1 / np.abs(peaks) if family == "hermite" else weights @ values @ modes, modes


@lru_cache(maxsize=16)
def _unit_quadrature(family: str, size: int) -> tuple[Floats, Floats, Floats]:
    points, weights = _integration_rule(family, size)
    modes = _unit_rule(family, size)[2]
    values, slopes = (
        np.sqrt(weights)[:, None] * _functions(family, size, points, slope) @ modes
        for slope in (False, True)
    )
    return points, values, slopes


def _integration_rule(family: str, size: int) -> tuple[Floats, Floats]:
    if family in ("sine", "cosine"):
        points, weights = roots_legendre(2 * size + 16)
        return (points + 1) / 2, weights / 2
    # The trapezoid rule converges geometrically for periodic or decaying integrands.
    if family == "fourier":
        margin, count = 0.0, 2 * size + 16
    elif family == "hermite":
        margin = 6 / _hermite_span(size)
        count = math.ceil((1 + 2 * margin) * (2 * size + 24))
    else:
        margin, count = 8 / (size - 1), 3 * (size + 16)
    return cell_centres(-margin, 1 + margin, count), np.full(count, (1 + 2 * margin) / count)


@lru_cache(maxsize=32)
def _hermite_span(size: int) -> float:
    """The distance between the outer Gauss nodes, which are put at the ends of the range."""
    return 2 * float(roots_hermite(size)[0][-1])


def _functions(family: str, size: int, x: Floats, slope: bool) -> Floats:
    """Orthonormal functions for [0, 1], or their slopes, as [point, function]."""
    if family == "hermite":
        return _hermite_functions(size, x, slope)
    if family == "gaussian":
        return _bumps(size, x, slope) @ _inverse_root_of_mass(size)
    k = np.arange(size)
    if family == "fourier":
        frequency = 2 * np.pi * ((k + 1) // 2)
        phase = np.where(k % 2 == 1, -np.pi / 2, 0.0)
    else:
        frequency = np.pi * (k + 1 if family == "sine" else k)
        phase = np.full(size, -np.pi / 2 if family == "sine" else 0.0)
    height = np.where(frequency == 0, 1.0, math.sqrt(2))
    angle = np.outer(x, frequency) + phase
    return np.asarray(-height * frequency * np.sin(angle) if slope else height * np.cos(angle))


def _hermite_functions(size: int, x: Floats, slope: bool) -> Floats:
    span = _hermite_span(size)
    y = span * (x - 0.5)
    table = np.zeros((size + 2, len(x)))  # row k + 1 is function k
    table[1] = math.sqrt(span) * np.pi**-0.25 * np.exp(-y * y / 2)
    for k in range(1, size + 1):
        table[k + 1] = math.sqrt(2 / k) * y * table[k] - math.sqrt((k - 1) / k) * table[k - 1]
    if not slope:
        return table[1:-1].T
    order = np.arange(size)
    return span * (np.sqrt(order / 2) * table[:-2].T - np.sqrt((order + 1) / 2) * table[2:].T)


def _bumps(size: int, x: Floats, slope: bool) -> Floats:
    width = GAUSSIAN_WIDTH / (size - 1)
    z = (x[:, None] - np.linspace(0, 1, size)) / width
    return np.exp(-z * z / 2) * (-z / width if slope else 1.0)


@lru_cache(maxsize=8)
def _inverse_root_of_mass(size: int) -> Floats:
    """Changing basis by this is the same as solving with the mass matrix D at every step."""
    width = GAUSSIAN_WIDTH / (size - 1)
    centres = np.linspace(0, 1, size)
    mass = width * math.sqrt(math.pi) * np.exp(-(((centres[:, None] - centres) / width) ** 2) / 4)
    eigenvalues, eigenvectors = np.linalg.eigh(mass)
    return np.asarray((eigenvectors / np.sqrt(eigenvalues))[:, ::-1])
