"""A model as the mixture's kernels read it: its equations, and where each part is nonlinear."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Floats, IntMatrix, IntVector, Matrix, Vector
from zakai.filters.formulas.structure import features, has_detail, nonlinear_names, ripples
from zakai.filters.formulas.tree import Formula
from zakai.filters.kernels.compiling import routine
from zakai.filters.kernels.equations import Equations
from zakai.filters.model.description import Model
from zakai.filters.model.encoding import encode
from zakai.filters.solvers.mixture.rules import Detail, normal_rule

LINEAR = -1  # the group of a channel that is linear and normal
FEW = 6  # components, up to which the searching rule is used


class Group(IntEnum):
    """Formulas that share features. Channels that read the same states follow these."""

    MOTION = 0
    SILENCE = 1
    WALL = 2
    READINGS = 3


class Part(IntEnum):
    FEATURES = 0
    RULE = 1
    SEARCHING_RULE = 2
    RIPPLES = 3


PARTS_OF_GROUP = len(Part)


class Form(NamedTuple):
    eq: Equations
    numbers: Vector
    tables: IntMatrix  # [(offset, rows, columns)]: each group's, in the order of Part
    groups: IntVector  # of each channel
    walls: IntVector  # the reflecting states
    counted: IntVector  # the states that are a count's integral
    is_linear: bool  # the motion, away from walls
    dims: int  # coordinates of a belief; any more are copies, for smoothing


EFFORT = np.dtype(
    [
        ("memory", "f8"),  # the time over which errors add up before the filter forgets them
        ("stride", "f8"),  # the next step of the flow
        ("settled", "f8"),  # components after the last merging
        ("forgetting", "f8"),  # what this step has taken from the memory, as a log
        ("roughness", "f8"),  # this step's error in time, over what is allowed
        ("work", "f8"),  # points at which formulas were evaluated in this segment
    ]
)
Effort = Annotated[Any, EFFORT]


@routine
def table_of(form: Form, group: int, which: int) -> Matrix:
    start, rows, columns = form.tables[PARTS_OF_GROUP * group + which]
    return form.numbers[start : start + rows * columns].reshape((rows, columns))


def form_of(model: Model, dims: int, counted: Sequence[int]) -> Form:
    names = model.state_names
    bounded = frozenset(state.name for state in model.states if state.boundary != "open")
    bent = _nonlinear_in_motion(model, bounded)
    is_kinked = any(formula.has_kinks() for formula in model.motion.formulas)
    tables = _tables(np.eye(len(names))[[name in bent for name in names]], is_kinked, False)
    tables.append(_ripples(model, model.motion.formulas))
    joined, groups = _join_channels(model)
    rates = [channel.signal for channel in model.channels if channel.watches]
    for place, formulas in enumerate([rates, *joined]):
        is_bounded = any(formula.names() & bounded for formula in formulas)
        is_kinked = is_bounded or any(formula.has_kinks() for formula in formulas)
        is_detailed = any(has_detail(formula, frozenset(names)) for formula in formulas)
        tables += _tables(features(formulas, names, bounded), is_kinked, is_kinked or is_detailed)
        tables.append(_ripples(model, formulas))
        if not place:
            tables += [*_tables(np.eye(3), True, False), _ripples(model, ())]
    starts = np.cumsum([0, *(table.size for table in tables)])
    return Form(
        eq=encode(model),
        numbers=np.concatenate([table.ravel() for table in tables]),
        tables=np.array([(at, *t.shape) for at, t in zip(starts, tables, strict=False)], np.int64),
        groups=np.array(groups, np.int64),
        walls=np.flatnonzero([state.boundary == "reflecting" for state in model.states]).copy(),
        counted=np.array(counted, np.int64),
        is_linear=not bent and "t" not in model.motion.names,
        dims=dims,
    )


def _ripples(model: Model, formulas: Sequence[Formula]) -> Floats:
    names, unit = model.state_names, np.eye(len(model.states))
    rows = [row for formula in formulas for row in ripples(formula, names, model.inputs)]
    for state, row in zip(model.states, unit, strict=True):
        if state.period and any(state.name in formula.names() for formula in formulas):
            rows.append(2 * np.pi / state.period * row)
    return np.unique(np.reshape(rows, (-1, len(names))), axis=0)


def _tables(rows: Floats, is_kinked: bool, is_searched: bool) -> list[Floats]:
    usual = Detail.KINKED if is_kinked else Detail.SMOOTH
    details = usual, Detail.SEARCHING if is_searched else usual
    return [rows, *(normal_rule(len(rows), detail) for detail in details)]


def _nonlinear_in_motion(model: Model, bounded: frozenset[str]) -> frozenset[str]:
    """With all that drives those states, since within a step it acts through them."""
    states, motion = frozenset(model.state_names), model.diffusion
    bent = (motion.names & bounded).union(
        *(nonlinear_names(drift, states) for drift in motion.drift),
        *(entry.names() & states for row in motion.noise for entry in row),
    )
    for _ in states:
        drivers = (
            f.names() for name, f in zip(motion.states, motion.drift, strict=True) if name in bent
        )
        bent = bent.union(*drivers) & states
    return bent


def _join_channels(model: Model) -> tuple[list[list[Formula]], list[int]]:
    """Channels that share a state are weighed together: a range alone would make a ring."""
    states = frozenset(model.state_names)
    periodic = frozenset(state.name for state in model.states if state.period)
    joined: list[tuple[frozenset[str], list[int]]] = []
    for c, channel in enumerate(model.channels):
        read = states & frozenset().union(*(formula.names() for formula in channel.formulas))
        if channel.covers_span or read & periodic or not channel.is_linear_gaussian(states):
            touched = [group for group in joined if group[0] & read]
            members = sorted([c, *(other for _, others in touched for other in others)])
            joined = [group for group in joined if not group[0] & read]
            joined.append((read.union(*(shared for shared, _ in touched)), members))
    groups = [LINEAR] * len(model.channels)
    for place, (_, members) in enumerate(joined, Group.READINGS):
        for c in members:
            groups[c] = place
    return [
        [f for c in members for f in model.channels[c].formulas] for _, members in joined
    ], groups
