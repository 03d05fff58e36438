"""Compile a model for the mixture: find where each part is nonlinear, and fix every size."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.base import EXTENT, Channel
from zakai.filters.channels.scan import ScanColumn
from zakai.filters.compiler.programs import Program
from zakai.filters.compiler.tensors import Points
from zakai.filters.compiler.traces import traced
from zakai.filters.distributions.base import Terms
from zakai.filters.formulas.graph import REGIME, Formula, number
from zakai.filters.formulas.operations import at_least, at_most
from zakai.filters.kernels.equations import NO_PROGRAM, Equations
from zakai.filters.model.description import Model
from zakai.filters.model.encoding import ProgramTable, bits_of, finite_values
from zakai.filters.solvers.mixture import maps, nonlinearity
from zakai.filters.solvers.mixture.form import PLAN, SENSOR, Code, Form, Group, Map
from zakai.filters.solvers.mixture.merging import BLOCK
from zakai.filters.solvers.mixture.nonlinearity import Bend
from zakai.filters.solvers.mixture.normals import cuts, frames, linearisation, pairs, reweighting
from zakai.filters.solvers.mixture.normals.regression import Images, Noise, regress
from zakai.filters.solvers.mixture.rules import Detail, padded_rule
from zakai.filters.solvers.mixture.tuning import Tuning

COPY_BLUR = 0.01  # of its own variance, for a coordinate that copies an earlier state

Entries = dict[str, Any]  # of a plan or a sensor


class Compiler:
    """The model must have its regime as a state."""

    def __init__(self, model: Model, own_dims: int, dims: int, counted: Sequence[int]) -> None:
        """`dims` includes any copies. The `counted` coordinates are a count's integral."""
        self.model = model
        self.states = len(model.states)
        self.walls = [a for a, state in enumerate(model.states) if state.boundary == "reflecting"]
        self.own_dims = own_dims
        self.first_began = dims
        self.has_pushes = bool(self.walls) and not model.motion.is_discrete
        self.dims = dims = dims + (len(self.walls) + 1 if self.has_pushes else 0)
        self.table = ProgramTable(model, maps.arguments_of(model))
        self.numbers = [np.zeros(0)]
        self.noise_entries: list[tuple[int, int]] = []
        self.component = frames.Component((), (), (dims,), (dims,), (dims, dims))
        has_copies = self.first_began > own_dims
        self.relative_blur = np.where(np.arange(dims if has_copies else 0) < own_dims, 0, COPY_BLUR)
        self.is_counted = np.isin(np.arange(dims if counted else 0), counted).astype(float)
        self.blur = pairs.Blur((dims,), (len(self.relative_blur),), (len(self.is_counted),))

    def form(self, eq: Equations, tuning: Tuning, integrated: Sequence[int]) -> Form:
        """The `integrated` channels were spans, and now read their integrals."""
        model = self.model
        is_linear = nonlinearity.is_linear_motion(model)
        plans = [{} if is_linear else self._motion()]
        for place in range(len(self.walls)):
            plans += self._wall(place)
        jumps = len(plans)
        plans += [self._jump(jump.changes) if jump.changes else {} for jump in model.all_jumps]
        corners = Bend(np.eye(self.states), np.zeros((0, self.states)), Detail.CORNERS, False)
        plans.append(self._points(corners)[0])
        weighings = len(plans)
        silences = [channel.signal for channel in model.channels if channel.watches]
        plans += self._weighings(silences, 0, has_rest=True)
        is_steady = all(jump["is_steady"] for jump in eq.jumps)
        rates = [] if is_steady else [jump.rate for jump in model.all_jumps]
        plans += self._weighings(rates, 0, has_rest=True)
        sensors = self._sensors(plans)
        for sensor in sensors:
            lead = sensor["lead"]
            sensor["is_span"] = lead in integrated or model.channels[lead].covers_span
        blur = np.concatenate([self.relative_blur, self.is_counted])
        first_blur = self._store(blur)
        code = self._code(is_linear, any(s["is_linear"] for s in sensors))
        return Form(
            eq=eq,
            programs=self.table.finished(),
            numbers=np.concatenate(self.numbers),
            code=code,
            plans=_records(plans, PLAN),
            sensors=_records(sensors, SENSOR),
            noise_entries=np.array(self.noise_entries, np.int64).reshape(-1, 2),
            walls=np.array(self.walls, np.int64),
            tuning=tuning,
            dims=self.dims,
            stored_dims=self.first_began,
            own_dims=self.own_dims,
            jumps=jumps,
            weighings=weighings,
            corners=weighings - 1,
            blur=first_blur,
            blur_size=len(blur),
            is_linear=is_linear,
            is_integrated=bool(integrated),
            steers=nonlinearity.regime_steers(model),
        )

    def _store(self, *tables: Floats) -> int:
        first = sum(map(len, self.numbers))
        self.numbers += [np.ravel(table) for table in tables]
        return first

    def _program(self, program: Program) -> int:
        return self.table.add_as_written(program.replaced(maps.seen_inside(self.model)))

    def _code(self, moves_linearly: bool, reads_linearly: bool) -> Code:
        one, blur, dims, states = self.component, self.blur, self.dims, self.states
        square, metric = (states, states), pairs.Metric((dims, dims), (dims,))
        cut = cuts.Cut((dims,), (), (), ())
        return Code(
            traced(frames.linearly_updated, one, (states,), float, float) if reads_linearly else 0,
            traced(frames.linearly_moved, one, square, (states,), square) if moves_linearly else 0,
            traced(cuts.part_of, one, cut, float, float, float),
            traced(pairs.metric_of, one, blur),
            traced(pairs.place_of, one, metric),
            traced(pairs.distances, (2 * dims, Points(BLOCK)), (2 * dims,)),
            traced(pairs.merge_loss, one, one, blur, float),
            traced(pairs.merged, one, one, float, float),
        )

    def _points(self, bend: Bend) -> tuple[Entries, frames.Frame, frames.Rule, tuple[int, int]]:
        """Also the shapes of its frame, rule and waves. It has a feature even if none bends."""
        features, waves = (
            np.pad(rows, ((0, 0), (0, self.dims - rows.shape[1])))
            for rows in (bend.features, bend.waves)
        )
        if not len(features):
            features = np.zeros((1, self.dims))
        n, rule = len(features), padded_rule(len(features), bend.detail)
        points = Points(rule.shape[1])
        shapes = frames.Rule((n, points), (points,), (points,))
        first = self._store(rule)
        entries = {
            "n": n,
            "points": points,
            "rule": first,
            "weights": first + n * points,
            "features": self._store(features),
            "waves": self._store(waves),
            "prior_points": traced(frames.prior_points, self.component, features.shape, shapes),
        }
        return entries, frames.Frame((n, self.dims), (n,)), shapes, waves.shape

    def _map(self, kind: Map, bend: Bend, noise: Sequence[Sequence[Formula]]) -> Entries:
        """`noise` is its matrix, as [state, source]."""
        plan, frame, rule, waves = self._points(bend)
        dims, states, (n, points) = self.dims, self.states, rule.nodes
        read = frozenset[str]().union(*(entry.names() for row in noise for entry in row))
        rates = states if read & nonlinearity.own_states(self.model) else 0
        slips = states if kind == Map.FLOW else 0
        plan |= {"map": kind, "slips": slips, "rates": rates, "noise": NO_PROGRAM}
        if read or kind == Map.WALL:
            sources = range(len(noise[0]))
            entries = [(a, s) for s in sources for a in range(states) if not noise[a][s].is_zero]
            plan["noise"] = self._program(finite_values(noise[a][s] for a, s in entries))
            plan["first_entry"] = len(self.noise_entries)
            self.noise_entries += entries
            plan["end_entry"] = len(self.noise_entries)
        else:
            root = np.array([[entry.value for entry in row] for row in noise])
            plan["constant_noise"] = self._store(root @ root.T)
        plan["regress"] = traced(
            regress,
            self.component,
            frame,
            rule,
            Images((slips, points), (dims, points)),
            (0, 0) if n == len(bend.features) == dims else (dims, dims),
            Noise((rates, points), (states, states)),
            self.blur,
            float,
            float,
        )
        plan["motion_cut"] = traced(cuts.motion_cut, frame, rule, (points,), waves)
        return plan

    def _probed(self, bend: Bend) -> int:
        is_feature = np.abs(bend.features).sum(axis=0) > 0
        names = zip(self.model.state_names, is_feature, strict=True)
        return bits_of(
            self.model, [name for name, is_bent in names if not is_bent and name != REGIME]
        )

    def _motion(self) -> Entries:
        model, motion = self.model, self.model.motion
        bend = nonlinearity.of_motion(model)
        if motion.is_discrete:
            return self._leap(
                bend, dict(zip(motion.states, motion.means, strict=True)), motion.noise
            )
        if nonlinearity.is_noiseless(model):
            return self._map(Map.NOISELESS, bend, motion.noise) | {"probed": self._probed(bend)}
        images = self.table.add_as_written(maps.runge_kutta(model, self.dims))
        plan = self._map(Map.FLOW, bend, motion.noise)
        return plan | {"images": images, "probed": self._probed(bend)}

    def _jump(self, changes: Any) -> Entries:
        noise = [
            [spread if name == changed else number(0) for changed, (_, spread) in changes.items()]
            for name in self.model.state_names
        ]
        targets = {name: target for name, (target, _) in changes.items()}
        return self._leap(nonlinearity.of_jump(self.model, changes), targets, noise)

    def _leap(
        self, bend: Bend, targets: dict[str, Formula], noise: Sequence[Sequence[Formula]]
    ) -> Entries:
        model = self.model
        periodic = [state.name for state in model.states if state.period and state.name in targets]
        return self._map(Map.LEAP, bend, noise) | {
            "images": self.table.add_as_written(maps.leap(model, targets, self.dims)),
            "probed": self._probed(bend),
            "torn": bits_of(model, [name for name in periodic if name in targets[name].names()]),
        }

    def _wall(self, place: int) -> list[Entries]:
        model, unit = self.model, np.eye(self.dims)
        state, began = self.walls[place], self.first_began + place
        push: Entries = {}
        fold: Entries = {}
        if self.has_pushes:
            bend = Bend(unit[[state, began, -1]], unit[:0], Detail.KINKED, False)
            push = self._map(Map.WALL, bend, model.motion.noise) | {"state": state, "began": began}
        if model.motion.is_discrete or model.jumps:
            bend = Bend(unit[[state]], unit[:0], Detail.KINKED, False)
            fold = self._map(Map.FOLD, bend, [[number(0)]] * self.states) | {"state": state}
        return [push, fold]

    def _weighings(
        self, formulas: Sequence[Formula], columns: int, has_rest: bool
    ) -> list[Entries]:
        if not formulas:
            return [{}, {}]
        bend = nonlinearity.of_likelihood(self.model, formulas)
        searching = bend._replace(detail=Detail.SEARCHING) if bend.may_hide else bend
        return [self._weighing(each, max(columns, 1), has_rest) for each in (bend, searching)]

    def _weighing(self, bend: Bend, residuals: int, has_rest: bool) -> Entries:
        plan, frame, rule, waves = self._points(bend)
        one, (n, points) = self.component, rule.nodes
        proposal, posterior = frames.Proposal((n,), (n, n)), frames.Posterior((n,), (n, n))
        values = (points,)
        ratios = reweighting.Ratios(values, values, ())
        stepping = rule, proposal, values, (residuals, points), float
        settling = one, frame, proposal, posterior, rule, values, waves, float, float
        return plan | {
            "residuals": residuals,
            "posterior_points": traced(frames.posterior_points, one, frame, posterior, rule),
            "log_ratios": traced(reweighting.log_ratios, rule, proposal, values),
            "reweighted": traced(reweighting.reweighted, rule, proposal, ratios, float),
            "gauss_newton": traced(linearisation.gauss_newton, *stepping, has_rest=has_rest),
            "after_reading": traced(cuts.after_reading, *settling),
        }

    def _sensors(self, plans: list[Entries]) -> list[Entries]:
        """Adds each group's plans."""
        channels, own = self.model.channels, nonlinearity.own_states(self.model)
        linear, groups = nonlinearity.reading_groups(self.model)
        sensors = [self._sensor(lead, Group.LINEAR) for lead in linear]
        for group, leads in enumerate(groups, Group.READINGS):
            members = [self._sensor(lead, group) for lead in leads]
            sensors += members
            if members[0]["is_linear"]:
                plans += [{}, {}]
                continue
            columns: list[Terms] = []
            for sensor in members:
                likelihood = channels[sensor["lead"]].likelihood()
                residuals = [_bounded(terms.residual) for terms in likelihood.columns]
                program = Program(residuals, likelihood.is_defined, likelihood.log_density)
                sensor["program"] = self._program(program)
                sensor["row"] = len(columns)
                columns += likelihood.columns
            has_rest = any(not terms.is_square or terms.peak.names() & own for terms in columns)
            formulas = [formula for lead in leads for formula in channels[lead].formulas]
            plans += self._weighings(formulas, len(columns), has_rest)
        return sensors

    def _sensor(self, lead: int, group: int) -> Entries:
        channel = self.model.channels[lead]
        is_linear = nonlinearity.is_linear_sensor(self.model, channel)
        sensor: Entries = {"lead": lead, "group": group, "is_linear": int(is_linear)}
        if isinstance(channel, ScanColumn):
            sensor["df"] = channel.joint.df
        if not is_linear and (unseen := _unseen(channel)):
            sensor["unseen"] = self._program(unseen)
        return sensor


def _unseen(channel: Channel) -> Program | None:
    if isinstance(channel, ScanColumn):
        return channel.missed()
    if not channel.watches:
        return None
    rate, is_defined = next(channel.requirements()).enforced()
    return Program((), is_defined, -(EXTENT * rate))


def _bounded(residual: Formula) -> Any:
    return at_most(at_least(residual, -reweighting.LARGEST_RESIDUAL), reweighting.LARGEST_RESIDUAL)


def _records(entries: Iterable[Entries], dtype: np.dtype[Any]) -> Any:
    return np.array(
        [tuple(each.get(name, 0) for name in dtype.names or ()) for each in entries], dtype
    )
