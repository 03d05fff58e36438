"""A scan's density of false alarms: as stated, or as learnt from the detections that no track took.

The learnt density is the stated one times a ratio on each cell of the region. Cells are nested in
levels. With n false alarms where the stated density expects e, and the ratio ρ in the level above,
a cell's own is the mean of a gamma posterior: (n + a) / (e + a / ρ).
"""

from collections.abc import Mapping, Sequence

import numpy as np

from zakai.filters.arrays import Floats, Ints
from zakai.filters.model.priors import cell_centres
from zakai.filters.model.targets import Clutter

HALVINGS = (0, 4, 8, 10)  # of the region at each level, shared among the columns
# The a of each level: the false alarms that the first guess, or the level above, is worth.
TRUST = (1.0, 2.0, 2.0, 2.0)
MEMORY = 500.0  # scans
LEAST_DENSITY = 1e-100


def cells_along(columns: int, halvings: int = HALVINGS[-1]) -> int:
    return 1 << halvings // columns


class FalseAlarms:
    def __init__(
        self, clutter: Clutter, columns: Sequence[str], region: Sequence[tuple[float, float]]
    ) -> None:
        self.clutter = clutter
        self.columns = columns
        self._along = cells_along(len(columns))
        self._region = np.array(region).reshape(-1, 2)
        axes = [cell_centres(lower, upper, self._along) for lower, upper in region]
        self._centres = dict(zip(columns, np.meshgrid(*axes, indexing="ij"), strict=False))
        self._shape = (self._along,) * len(columns)
        self._volume = float(np.prod(np.ptp(self._region, axis=1) / self._along)) * bool(region)
        is_steady = clutter.density.names() <= set(columns)
        self._steady = self._stated_in_cells({}) if is_steady else None

    def _stated(self, scope: Mapping[str, float | Floats], shape: tuple[int, ...]) -> Floats:
        values = np.broadcast_to(self.clutter.density.evaluate(scope), shape)
        return np.where((values > LEAST_DENSITY) & (values < np.inf), values, LEAST_DENSITY)

    def _stated_in_cells(self, scope: Mapping[str, float]) -> Floats:
        return self._stated({**scope, **self._centres}, self._shape) * self._volume

    def at(
        self, detections: Floats, scope: Mapping[str, float], counts: Floats, scans: float
    ) -> tuple[Floats, float]:
        """The density at each of [detection, column], and the number expected in the region.

        `counts` are each cell's false alarms in so many `scans`, if the density is learnt.
        """
        named = dict(zip(self.columns, detections.T, strict=True))
        densities = self._stated({**scope, **named}, (len(detections),))
        expected = self._stated_in_cells(scope) if self._steady is None else self._steady
        if not self.clutter.is_learnt:
            return densities, float(expected.sum())
        ratios = self._ratios(counts.reshape(self._shape), scans * expected)
        return densities * ratios.ravel()[self._cells(detections)], float((ratios * expected).sum())

    def learn(self, detections: Floats, chances: Floats, counts: Floats, scans: Floats) -> None:
        """`chances` are each detection's of being false. The last two change in place."""
        counts *= 1 - 1 / MEMORY
        counts += np.bincount(self._cells(detections), chances, len(counts))
        scans[...] = scans * (1 - 1 / MEMORY) + 1

    def _cells(self, detections: Floats) -> Ints:
        lower, upper = self._region.T
        places = ((detections - lower) / (upper - lower) * self._along).clip(0, self._along - 1)
        return np.asarray(np.ravel_multi_index(tuple(places.astype(np.int64).T), self._shape))

    def _ratios(self, counts: Floats, expected: Floats) -> Floats:
        dims = len(self.columns)
        ratios = np.ones((1,) * dims)
        for halvings, trust in zip(HALVINGS, TRUST, strict=True):
            along = cells_along(dims, halvings)
            nested, inner = (along, self._along // along) * dims, tuple(range(1, 2 * dims, 2))
            seen, due = (each.reshape(nested).sum(axis=inner) for each in (counts, expected))
            for axis in range(dims):
                ratios = ratios.repeat(along // ratios.shape[axis], axis)
            ratios = (seen + trust) / (due + trust / ratios)
        return ratios
