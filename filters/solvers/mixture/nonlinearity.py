"""Where each part of a model is nonlinear. The model must have its regime as a state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.base import Channel
from zakai.filters.formulas.graph import REGIME, Formula
from zakai.filters.formulas.structure import features, has_detail, nonlinear_names, wave_vectors
from zakai.filters.model.description import Model
from zakai.filters.solvers.mixture.rules import Detail


class Bend(NamedTuple):
    """Of some formulas."""

    features: Floats  # [n, state]: they are linear, or constant, given these
    waves: Floats  # [wave, state], of their parts that rise and fall
    detail: Detail  # of the rule that suits them
    may_hide: bool  # a narrow peak could lie between that rule's points


def own_states(model: Model) -> frozenset[str]:
    return frozenset(model.state_names) - {REGIME}


def _bounded(model: Model) -> frozenset[str]:
    return frozenset(state.name for state in model.states if state.boundary != "open")


def _names_in(formulas: Iterable[Formula]) -> frozenset[str]:
    return frozenset[str]().union(*(formula.names() for formula in formulas))


def _waves(model: Model, formulas: Sequence[Formula]) -> Floats:
    names = model.state_names
    rows = [row for formula in formulas for row in wave_vectors(formula, names, model.inputs)]
    for state, row in zip(model.states, np.eye(len(names)), strict=True):
        if state.period and state.name in _names_in(formulas):
            rows.append(2 * np.pi / state.period * row)
    return np.unique(np.reshape(rows, (-1, len(names))), axis=0)


def _bent(model: Model, means: Iterable[Formula], noises: Iterable[Formula]) -> frozenset[str]:
    states, bounded = frozenset(model.state_names), _bounded(model)
    in_means = (nonlinear_names(mean, states) | mean.names() & bounded for mean in means)
    return (_names_in(noises) & states).union(*in_means)


def _of_map(model: Model, formulas: Sequence[Formula], bent: frozenset[str]) -> Bend:
    is_feature = [name in bent and name != REGIME for name in model.state_names]
    detail = Detail.KINKED if any(formula.has_kinks() for formula in formulas) else Detail.SMOOTH
    return Bend(np.eye(len(is_feature))[is_feature], _waves(model, formulas), detail, False)


def of_motion(model: Model) -> Bend:
    """With all that drives the bent states, since it acts through them within a step."""
    states, motion = frozenset(model.state_names), model.motion
    means = dict(zip(motion.states, motion.means, strict=True))
    bent = _bent(model, motion.means, [entry for row in motion.noise for entry in row])
    for _ in () if motion.is_discrete else states:
        bent |= _names_in(means[name] for name in bent) & states
    return _of_map(model, motion.formulas, bent)


def of_jump(model: Model, changes: Mapping[str, tuple[Formula, Formula]]) -> Bend:
    targets, spreads = zip(*changes.values(), strict=True)
    return _of_map(model, targets + spreads, _bent(model, targets, spreads))


def of_likelihood(model: Model, formulas: Sequence[Formula]) -> Bend:
    own, bounded = own_states(model), _bounded(model)
    is_kinked = bool(_names_in(formulas) & bounded) or any(f.has_kinks() for f in formulas)
    rows = features(formulas, model.state_names, bounded | {REGIME})
    rows = rows[rows[:, [name in own for name in model.state_names]].any(axis=1)]
    may_hide = is_kinked or any(has_detail(formula, own) for formula in formulas)
    detail = Detail.KINKED if is_kinked else Detail.SMOOTH
    return Bend(rows, _waves(model, formulas), detail, may_hide)


def is_linear_motion(model: Model) -> bool:
    """In each regime, away from walls."""
    motion = model.motion
    is_fixed = motion.is_discrete or "t" not in motion.names
    return is_fixed and motion.is_linear_in_each_regime and not motion.names & _bounded(model)


def is_noiseless(model: Model) -> bool:
    """Whether each path follows from where it began."""
    has_walls = any(state.boundary == "reflecting" for state in model.states)
    has_noise = any(not entry.is_zero for row in model.motion.noise for entry in row)
    return not (has_walls or has_noise or model.all_jumps)


def regime_steers(model: Model) -> bool:
    """Whether it acts between readings."""
    acting = [channel.signal for channel in model.channels if channel.watches]
    acting += [formula for jump in model.jumps for formula in jump.formulas]
    for name, mean, noise in zip(
        model.state_names, model.motion.means, model.motion.noise, strict=True
    ):
        if name != REGIME:
            acting += [mean, *noise]
    return REGIME in _names_in(acting)


def is_linear_sensor(model: Model, channel: Channel) -> bool:
    """Whether Kalman's update is exact for it, or for each branch of a scan."""
    periodic = {state.name for state in model.states if state.period}
    is_wrapped = bool(_names_in(channel.formulas) & periodic)
    return not is_wrapped and channel.is_linear_given_source(own_states(model))


def reading_groups(model: Model) -> tuple[list[int], list[list[int]]]:
    """The first columns of the linear sensors, and of the others in groups.

    Those that share a state are weighed together, since a range alone would make a ring. A scan is
    weighed by itself.
    """
    linear: list[int] = []
    groups: list[tuple[frozenset[str], list[int]]] = []  # what each reads, and its members
    for lead, channel in enumerate(model.channels):
        if channel.together[0]:
            continue
        if not channel.is_listed and is_linear_sensor(model, channel):
            linear.append(lead)
            continue
        read = frozenset() if channel.is_listed else own_states(model) & _names_in(channel.formulas)
        touched = [group for group in groups if group[0] & read]
        members = sorted([lead, *(other for _, others in touched for other in others)])
        groups = [group for group in groups if not group[0] & read]
        groups.append((read.union(*(shared for shared, _ in touched)), members))
    return linear, [members for _, members in groups]
