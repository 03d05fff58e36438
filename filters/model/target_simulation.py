"""Draw targets that are born, move and die, and the scans that sensors would make of them."""

import math
from dataclasses import dataclass

import numpy as np

from zakai.filters.arrays import Cube, Floats, Matrix, Vector
from zakai.filters.channels.scan import ScanColumn
from zakai.filters.errors import ModelError
from zakai.filters.formulas.graph import Scope
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.vectors import vector
from zakai.filters.model.description import Model
from zakai.filters.model.encoding import encode
from zakai.filters.model.scan_rows import MAX_DETECTIONS_OF_MANY, scan_columns
from zakai.filters.model.simulation import SimulatedPath, fine_steps, tick_times
from zakai.filters.model.targets import MAX_TARGETS, Clutter
from zakai.filters.motion.sampling import sample_motion
from zakai.filters.rows import LARGEST_VALUE, LEFT_OUT, Rows, with_detections

TRIAL_POINTS = 4096  # at which the highest clutter in a region is looked for


@dataclass
class _Moment(SimulatedPath):
    """Each place is another target, and all are at one time."""

    def scope(self, places: Floats) -> Scope:
        return {**super().scope(places), "t": self.start}


class TargetSimulator:
    """One endless run, in which every sensor scans at every step."""

    def __init__(self, model: Model, seed: int = 0, t0: float = 0.0) -> None:
        assert model.targets
        self.model, self.targets = model, model.targets
        self.t0 = t0
        self.steps = 0
        self._equations = encode(model)
        self._random = np.random.default_rng(seed)
        self._points = model.sample_prior(self._random.poisson(self.targets.initial), self._random)
        self._born = self._points.shape[1]
        self._labels = np.arange(1.0, self._born + 1)

    def run(self, steps: int) -> tuple[Rows, Floats]:
        """The next rows, and the truth: for each target at each row, t, its number, its states and
        any regime's number."""
        model, truth = self.model, []
        times = tick_times(self.t0, self.steps, steps, model.solver.step)
        lists = {c: dict[int, Floats]() for c in range(len(model.channels))}
        for row, time in enumerate(times.tolist()):
            moment = self._advance(time)
            truth.append(np.column_stack([0 * self._labels + time, self._labels, moment.points]))
            for columns, clutter in zip(scan_columns(model), self.targets.clutter, strict=True):
                for c, values in zip(columns, self._scan(moment, columns, clutter), strict=True):
                    lists[c][row] = values
        self.steps += steps
        values = with_detections(np.full((steps, len(model.columns)), LEFT_OUT), lists)
        return Rows(times, values), np.concatenate(truth)

    def _advance(self, time: float) -> _Moment:
        model, random, eq, step = self.model, self._random, self._equations, self.model.solver.step
        count, fine = len(self._labels), fine_steps(model)
        normals = random.standard_normal((fine, eq.draws, count))
        points = np.ascontiguousarray(self._points)
        if count:
            _move(eq, random, time - step, step / fine, model.default_inputs(), normals, points)
        moved, everyone = _Moment(model, random, 0, time, points.T), np.arange(float(count))
        death = moved.at(self.targets.death, everyone)
        survival = 1 - death if eq.discrete else np.exp(-death * step)
        lives = random.random(count) < survival * moved.at(self.targets.within, everyone)
        born = random.poisson(self.targets.birth * (1 if eq.discrete else step))
        self._points = np.hstack([points[:, lives], model.sample_prior(born, random)])
        self._labels = np.append(self._labels[lives], self._born + np.arange(1.0, born + 1))
        self._born += born
        if len(self._labels) > 2 * MAX_TARGETS or not np.all(np.abs(points) < LARGEST_VALUE):
            raise ModelError(
                f"{model.name}: the simulated targets run away or pile up; simulate fewer steps, "
                "or give targets.death or targets.within"
            )
        return _Moment(model, random, 0, time, self._points.T)

    def _scan(self, moment: _Moment, columns: range, clutter: Clutter) -> Floats:
        """[column, detection], in no order."""
        scan, everyone = self.model.channels[columns.start], np.arange(float(len(moment.points)))
        assert isinstance(scan, ScanColumn)
        if not scan.region:
            raise ModelError(
                f"{self.model.name}: {scan.path}.region: missing; give one for false alarms"
            )
        lower, upper = np.array(scan.region).T[..., None]
        seen = everyone[self._random.random(len(everyone)) < moment.at(scan.detection, everyone)]
        readings, periods = scan.joint.draw(moment, seen), np.array(scan.joint.periods)[:, None]
        turned = lower + (readings - lower) % np.where(periods, periods, 1.0)
        readings = np.where(periods, turned, readings)
        readings = readings[:, np.all((lower <= readings) & (readings <= upper), axis=0)]
        alarms = self._false_alarms(moment.start, columns, clutter, lower, upper)
        return self._random.permutation(np.hstack([readings, alarms]), axis=1)

    def _false_alarms(
        self, time: float, columns: range, clutter: Clutter, lower: Floats, upper: Floats
    ) -> Floats:
        """By thinning a process as dense as the clutter is anywhere."""
        random, names = self._random, [self.model.columns[c] for c in columns]

        def drawn(count: int) -> tuple[Floats, Floats]:
            points = random.uniform(lower, upper, (len(names), count))
            scope = {**self.model.inputs, "t": time, **dict(zip(names, points, strict=True))}
            return points, np.nan_to_num(clutter.density.evaluate(scope)) + np.zeros(count)

        highest = drawn(TRIAL_POINTS if clutter.density.names() else 1)[1].max()
        expected = highest * math.prod((upper - lower).ravel())
        if expected > 100 * MAX_DETECTIONS_OF_MANY:
            raise ModelError(
                f"{self.model.name}: {clutter.path}.clutter: is too dense to simulate; lower it"
            )
        points, densities = drawn(random.poisson(max(expected, 0.0)))
        return points[:, random.random(len(densities)) * highest < densities]


@kernel
def _move(
    eq: Equations,
    random: np.random.Generator,
    start: float,
    step: float,
    inputs: Vector,
    normals: Cube,
    points: Matrix,
) -> None:
    ignored = vector(points.shape[1])
    for index in range(len(normals)):
        sample_motion(
            eq, random, start + index * step, step, inputs, normals[index], points, ignored
        )
