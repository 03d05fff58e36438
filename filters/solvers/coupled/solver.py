"""A density on the same fixed basis for each regime, coupled by switches and jumps.

A step of length h is Strang's splitting, which is of order two:

    q ← S(h/2) J(h/2) D(h) J(h/2) S(h/2) q

D is each regime's own diffusion, J is in `jumps`, and S(τ) = exp(-τλ) is the detectors' silence.
Health is judged as on a plain basis (see fixed.health), from the sum over the regimes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import log_likelihood
from zakai.filters.channels.spans import assess_spans
from zakai.filters.formulas.graph import REGIME, Scope, number, replaced, variable
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import Column
from zakai.filters.model.description import Model
from zakai.filters.solvers.coupled.jumps import JumpOperator
from zakai.filters.solvers.coupled.kernel import (
    detection_rate,
    diffuse,
    judge,
    tail_after_reading,
)
from zakai.filters.solvers.fixed.health import SIGNS
from zakai.filters.solvers.fixed.operators import PAIR, Entry
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.judgement import WORST_ERROR
from zakai.filters.solvers.protocol import Cloud, Fields, Layout
from zakai.filters.solvers.recursion import Evidence, Findings, RecursiveSolver, State
from zakai.filters.solvers.segment_edits import SegmentEditor

MOST_STEPS = 2048  # in one gap, which is about a second's work; the early part of more is skipped
MOST_JUMPS_IN_STEP = 20.0  # the series for their exponential grows in proportion
STEP_WORK = 3.0  # operations for each node, and each function on an axis or law of landing
PYTHON_WORK = 3e5  # around any one segment


def coupling_obstacle(model: Model) -> str:
    """Why its regimes and jumps cannot go on a basis, if they cannot."""
    if feature := replace(model, regimes=(), jumps=()).beyond_diffusion:
        return feature
    if len(model.states) != 2 or model.solver.truncation != "tensor":
        return f"{model.beyond_diffusion}, but for two states on a tensor basis"
    read = set().union(*(f.names() for jump in model.all_jumps for f in jump.formulas))
    if read - {*model.state_names, REGIME}:
        return "switches or jumps that read t or an input"
    regimes = np.arange(max(len(model.regimes), 1), dtype=np.float64)
    middle: Scope = {REGIME: regimes, **{state.name: state.prior.mean for state in model.states}}
    rates = np.sum([jump.rate.evaluate(middle) for jump in model.all_jumps], axis=0)
    if np.max(rates) * model.solver.step > MOST_JUMPS_IN_STEP:
        return f"over {MOST_JUMPS_IN_STEP:g} jumps in a step"
    return ""


def diffusion_in(model: Model, regime: int, substeps: int) -> Model:
    """The motion alone, in one regime and between jumps."""
    motion, known = model.motion, {variable(REGIME): number(regime)}
    own = replace(
        motion,
        means=tuple(replaced(motion.means, known)),
        noise=tuple(tuple(replaced(row, known)) for row in motion.noise),
    )
    options = replace(model.solver, step=model.solver.step / substeps)
    return replace(model, motion=own, channels=(), regimes=(), jumps=(), solver=options)


class CoupledSolver(RecursiveSolver):
    def __init__(
        self, model: Model, eq: Equations, layout: Layout, diffusions: Sequence[FixedSolver]
    ) -> None:
        """`diffusions` has a solver of `diffusion_in` each regime."""
        super().__init__(model, eq, layout)
        self.diffusions = diffusions
        self.plain = diffusions[0]  # for all that depends on the basis alone
        self.grid = self.plain.grid
        self.jumps = JumpOperator(model, layout.axes, self.grid)
        self.nbytes = self.jumps.nbytes + sum(each.nbytes for each in diffusions)
        self._editor = SegmentEditor(model)
        self._motion_editor = SegmentEditor(self.plain.model)
        self._watches = any(channel.watches for channel in model.channels)
        self._points = np.tile(self.grid.points, len(diffusions))
        if model.regimes:
            labels = np.repeat(np.arange(len(diffusions)), self.plain.nodes)
            self._points = np.vstack([self._points, labels])

    @staticmethod
    def fields(model: Model, layout: Layout) -> Fields:
        fields: Fields = {entry.name.lower(): () for entry in Entry}
        return fields | {"pairs": (max(len(model.regimes), 1), 2, layout.size**2)}

    def work(self, vector: Floats) -> float:
        size = self.layout.size
        laws = sum(len(landing.first.functions) for landing in self.jumps.landings)
        step = (len(self.diffusions) * size + laws) * size**2 * STEP_WORK
        return self.layout.substeps * step + PYTHON_WORK

    def prior(self, model: Model) -> Floats:
        return self._shared_out(self.plain.prior(model), model)

    def normal(self, mean: Floats, covariance: Floats) -> Floats:
        return self._shared_out(self.plain.normal(mean, covariance), self.model)

    def resized(self, source: "CoupledSolver", vector: Floats) -> Floats:
        """From another size on the same ranges."""
        pairs = source.named(vector).pairs.reshape(-1, *[source.layout.size] * 2)
        for old, new in zip(source.layout.axes, self.layout.axes, strict=True):
            pairs = np.tensordot(pairs, old.interpolation(new), axes=(1, 0))
        mass = (pairs.reshape(-1, 2, self.plain.nodes)[:, 0] @ self.grid.root_weights).sum()
        return np.concatenate([vector[:PAIR], pairs.ravel() / mass])

    def points(self, state: State) -> Cloud:
        return Cloud(self._points, (state.pairs[:, 0] * self.grid.root_weights).ravel())

    def marginal(self, vector: Floats, states: tuple[int, ...], axes: list[Floats]) -> Floats:
        return self.plain.marginal(self._summed(vector), states, axes)

    def holds(self, vector: Floats) -> bool:
        return self.plain.holds(self._summed(vector))

    def doubt(self, vector: Floats) -> float:
        return max(
            self.plain.doubt(self._summed(vector)), self._doubt_of_regimes(self.named(vector))
        )

    def add_doubt(self, vector: Floats, level: float) -> None:
        summed = self._summed(vector)
        self.plain.add_doubt(summed, level)
        vector[:PAIR] = summed[:PAIR]
        self._adopt_error(self.named(vector), summed[PAIR + self.plain.nodes :])

    def begin(self, state: State) -> None:
        state.signs = np.zeros(1, SIGNS)
        state.undefined = self.jumps.undefined.copy()

    def predict(
        self, state: State, segment: Floats, start: float, duration: float, found: Findings
    ) -> float:
        longest = self.eq.step / self.layout.substeps
        steps = max(math.ceil(duration / longest - 1e-9), 1)
        step = duration / steps
        if math.isclose(step, longest):  # then it is on the precomputed matrices
            step = longest
        motion = self._motion_editor.empty()[0]
        motion[Column.START] = segment[Column.START]
        motion[self._motion_editor.inputs] = segment[self._editor.inputs]
        skipped, silence = max(steps - MOST_STEPS, 0), 0.0
        if skipped:
            found["has_skipped"] = True
            found["gap_error"] = WORST_ERROR
        for index in range(skipped, steps):
            time = start + index * step
            silence += self._keep_silent(state, segment, time + step / 4, step / 2)
            self.jumps.advance(state.pairs, step / 2)
            self._diffuse(state, motion, time, step)
            self.jumps.advance(state.pairs, step / 2)
            state.signs["leak"] += max(1 - self._normalise(state), 0.0)
            silence += self._keep_silent(state, segment, time + 3 * step / 4, step / 2)
        return silence

    def update(self, state: State, segment: Floats, spans: bool, found: Findings) -> Evidence:
        points, masses = self.points(state)
        logs, roughness = np.zeros(len(masses)), np.zeros(len(self.model.channels))
        if spans:
            found["span_error"] = assess_spans(self.eq, segment, points, masses, roughness)
        ordinary = log_likelihood(
            self.eq, segment, spans, roughness, points, masses, logs, state.undefined.ravel()
        )
        factors = np.exp(logs - logs.max())
        evidence = self._multiply(state, factors)
        with np.errstate(all="ignore"):
            information = abs(masses @ factors**2 / np.exp(2 * evidence) - 1)
        summed = state.pairs.sum(axis=0)
        tail = tail_after_reading(self.plain.setup, information, summed)
        self._adopt_error(state, summed[1])
        state.signs["information"] += information
        state.signs["tail"] = np.maximum(state.signs["tail"], tail)
        return Evidence(evidence + logs.max(), ordinary)

    def judge(
        self, state: State, vector: Floats, segment: Floats, found: Findings, mendable: int
    ) -> tuple[int, int, float]:
        densities, errors = state.pairs[:, 0], state.pairs[:, 1]
        errors -= (errors @ self.grid.root_weights).sum() * densities
        summed, undefined = state.pairs.sum(axis=0), state.undefined.max(axis=0)
        stop, causes, doubt = judge(
            self.plain.setup, mendable, segment, vector, summed, undefined, found, state.signs
        )
        self._adopt_error(state, summed[1])
        return stop, causes, max(doubt, self._doubt_of_regimes(state))

    def _diffuse(self, state: State, motion: Floats, time: float, duration: float) -> None:
        for solver, pair, undefined in zip(
            self.diffusions, state.pairs, state.undefined, strict=True
        ):
            if pair[0] @ pair[0] > 0:
                growth = diffuse(solver.setup, motion, time, duration, pair, undefined)
                pair[:] *= math.exp(growth)

    def _keep_silent(self, state: State, segment: Floats, time: float, duration: float) -> float:
        """Returns the log probability of that."""
        if not self._watches:
            return 0.0
        rate = detection_rate(self.eq, segment, self._points, time, state.undefined.ravel())
        least = float(rate.min())
        return self._multiply(state, np.exp((least - rate) * duration)) - least * duration

    def _multiply(self, state: State, factors: Floats) -> float:
        """By a likelihood at each point. Returns the log of its mean; NaN if that is negative."""
        state.pairs *= factors.reshape(len(state.pairs), 1, -1)
        mass = self._normalise(state)
        return math.log(mass) if mass > 0 else math.nan

    def _normalise(self, state: State) -> float:
        mass = float((state.pairs[:, 0] @ self.grid.root_weights).sum())
        state.pairs /= abs(mass) or 1.0
        return mass

    def _doubt_of_regimes(self, state: State) -> float:
        """The error of their probabilities, which the sum does not show."""
        return float(np.abs(state.pairs[:, 1] @ self.grid.root_weights).max())

    def _adopt_error(self, state: State, summed: Floats) -> None:
        """Share among the regimes, by their probabilities, what was added to the summed error."""
        chances = state.pairs[:, 0] @ self.grid.root_weights
        state.pairs[:, 1] += np.outer(chances, summed - state.pairs[:, 1].sum(axis=0))

    def _summed(self, vector: Floats) -> Floats:
        """As a state of the plain basis."""
        return np.concatenate([vector[:PAIR], self.named(vector).pairs.sum(axis=0).ravel()])

    def _shared_out(self, plain: Floats, model: Model) -> Floats:
        chances = [regime.prior for regime in model.regimes] or [1.0]
        return np.concatenate([plain[:PAIR], np.outer(chances, plain[PAIR:]).ravel()])
