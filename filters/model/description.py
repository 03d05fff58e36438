"""What a model file describes: dx = drift dt + diffusion dV, and the channels that see x."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import ModelError, quoted, suggest
from zakai.filters.formulas.tree import Formula
from zakai.filters.model.priors import Prior

KINDS = ("increment", "count", "event", "sample")
BOUNDARIES = ("open", "reflecting", "periodic")
FIXED_METHODS = ("splitting", "chaos", "yau", "euler")
METHODS = ("auto", *FIXED_METHODS, "adaptive", "particle")
BASES = ("sine", "hermite", "fourier", "gaussian")


@dataclass(frozen=True)
class State:
    name: str
    drift: Formula
    diffusion: tuple[Formula, ...]  # this state's row of the full noise matrix
    prior: Prior
    range: tuple[float, float] | None
    boundary: str


@dataclass(frozen=True)
class Channel:
    name: str
    kind: str
    signal: Formula  # h, or the rate
    noise: Formula
    df: float = 0.0  # 0: normal
    period: float = 0.0  # 0: not an angle

    @property
    def has_span(self) -> bool:
        return self.kind in ("increment", "count")

    @property
    def is_point_process(self) -> bool:
        return self.kind in ("count", "event")


@dataclass(frozen=True)
class SolverOptions:
    """The [solver] table. None means: choose it."""

    step: float
    method: str = "auto"
    basis: str | None = None
    size: int | None = None
    truncation: str = "tensor"
    substeps: int | None = None
    order: int | None = None
    modes: int = 1
    construction: str = "galerkin"
    particles: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class Model:
    name: str
    text: str
    description: str
    parameters: dict[str, float]
    inputs: dict[str, float]
    states: tuple[State, ...]
    channels: tuple[Channel, ...]
    solver: SolverOptions

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """What a row may hold: the channels, then the inputs."""
        return (*(channel.name for channel in self.channels), *self.inputs)

    @cached_property
    def has_spans(self) -> bool:
        return any(channel.has_span for channel in self.channels)

    @cached_property
    def motion_names(self) -> frozenset[str]:
        """The variables that act between readings: in drift, diffusion and event rates."""
        formulas = [f for state in self.states for f in (state.drift, *state.diffusion)]
        formulas += [channel.signal for channel in self.channels if channel.kind == "event"]
        return frozenset().union(*(formula.names() for formula in formulas))

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether no formula reads the time or an input."""
        formulas = [f for channel in self.channels for f in (channel.signal, channel.noise)]
        return self.motion_names.union(*(f.names() for f in formulas)) <= set(self.state_names)

    @cached_property
    def has_additive_noise(self) -> bool:
        names = frozenset(self.state_names)
        return not any(f.names() & names for state in self.states for f in state.diffusion)

    @cached_property
    def has_linear_drift(self) -> bool:
        return all(state.drift.is_affine(frozenset(self.state_names)) for state in self.states)

    @cached_property
    def has_linear_motion(self) -> bool:
        is_open = all(state.boundary == "open" for state in self.states)
        return is_open and self.has_additive_noise and self.has_linear_drift

    @cached_property
    def is_linear_gaussian(self) -> bool:
        """Whether the posterior is exactly normal."""
        names = frozenset(self.state_names)
        return (
            self.has_linear_motion
            and all(state.prior.normal for state in self.states)
            and all(
                not (c.is_point_process or c.df or c.period or c.noise.names() & names)
                and c.signal.is_affine(names)
                for c in self.channels
            )
        )

    def wrapped(self, offsets: Floats) -> Floats:
        """Differences as [point, state], taken the short way round each periodic state."""
        offsets = offsets.copy()
        for column, state in zip(offsets.T, self.states, strict=True):
            if state.range and state.boundary == "periodic":
                width = state.range[1] - state.range[0]
                column[:] -= width * np.rint(column / width)
        return offsets

    def with_method(self, method: str) -> "Model":
        """The same model under another method. A size meant for another kind is dropped."""
        if method not in METHODS:
            raise ModelError(f"method: unknown method {quoted(method)}; {suggest(method, METHODS)}")
        solver = replace(self.solver, method=method)
        if (method == "adaptive") != (self.solver.method == "adaptive") and (
            "auto" not in (method, self.solver.method) or all(s.range for s in self.states)
        ):
            solver = replace(solver, size=None, basis=None)
        return replace(self, solver=solver)
