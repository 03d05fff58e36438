"""What a model file describes: a hidden state, its motion, and the channels that see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.base import Channel
from zakai.filters.errors import ModelError, quoted, suggest
from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.model.priors import Prior
from zakai.filters.motion.base import Motion
from zakai.filters.motion.diffusion import Diffusion

BOUNDARIES = ("open", "reflecting", "periodic")
FIXED_METHODS = ("splitting", "chaos", "yau", "euler")
METHODS = ("auto", *FIXED_METHODS, "kalman", "mixture", "adaptive", "particle")
BASES = ("sine", "hermite", "fourier", "gaussian")


@dataclass(frozen=True)
class State:
    name: str
    prior: Prior
    range: tuple[float, float] | None
    boundary: str

    @property
    def period(self) -> float:
        """Zero unless it is periodic."""
        return self.range[1] - self.range[0] if self.range and self.boundary == "periodic" else 0.0

    def wrapped(self, offsets: Floats) -> Floats:
        """Differences, taken the short way round if it is periodic."""
        return offsets - self.period * np.rint(offsets / self.period) if self.period else offsets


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
    tolerance: float = TOLERATED_ERROR
    components: int | None = None


@dataclass(frozen=True)
class Model:
    name: str
    text: str
    description: str
    parameters: dict[str, float]
    inputs: dict[str, float]
    states: tuple[State, ...]
    motion: Motion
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
        return any(channel.covers_span for channel in self.channels)

    @cached_property
    def motion_names(self) -> frozenset[str]:
        """The variables that act between readings: in the motion, and in event rates."""
        return self.motion.names.union(*(c.signal.names() for c in self.channels if c.watches))

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether no formula reads the time or an input."""
        names = (formula.names() for channel in self.channels for formula in channel.formulas)
        return self.motion.names.union(*names) <= set(self.state_names)

    @cached_property
    def has_linear_motion(self) -> bool:
        is_open = all(state.boundary == "open" for state in self.states)
        return is_open and self.motion.has_additive_noise and self.motion.has_linear_mean

    @cached_property
    def is_linear_gaussian(self) -> bool:
        """Whether the posterior is exactly normal."""
        return (
            self.has_linear_motion
            and all(state.prior.normal for state in self.states)
            and all(c.is_linear_gaussian(frozenset(self.state_names)) for c in self.channels)
        )

    @property
    def diffusion(self) -> Diffusion:
        """The motion, for a solver that takes no other kind."""
        if not isinstance(self.motion, Diffusion):
            raise ModelError(f'{self.name}: this method needs a diffusion; use method = "particle"')
        return self.motion

    def default_inputs(self) -> Floats:
        return np.array(list(self.inputs.values()), np.float64)

    def wrapped(self, offsets: Floats) -> Floats:
        """Differences as [point, state], taken the short way round each periodic state."""
        pairs = zip(self.states, offsets.T, strict=True)
        return np.stack([state.wrapped(column) for state, column in pairs], axis=-1)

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
