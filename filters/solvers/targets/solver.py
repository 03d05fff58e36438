"""Take segments with the filter of many targets."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.scan import ScanColumn
from zakai.filters.flags import Flag
from zakai.filters.formulas.operations import nearest_turn
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import VALUES, Column
from zakai.filters.model.description import Model
from zakai.filters.model.encoding import ProgramTable, encode
from zakai.filters.model.scan_rows import scan_columns
from zakai.filters.solvers.judgement import Header
from zakai.filters.solvers.mixture.components import WEIGHT, covariances_in, means_in
from zakai.filters.solvers.mixture.kernel import COVERED
from zakai.filters.solvers.mixture.solver import MixtureSolver
from zakai.filters.solvers.normal_sums import NormalSum, NormalSumViews
from zakai.filters.solvers.protocol import Fields, Layout, blank_state
from zakai.filters.solvers.recursion import named
from zakai.filters.solvers.segment_edits import SegmentEditor
from zakai.filters.solvers.targets.births import tiles_of
from zakai.filters.solvers.targets.chances import cloud_for, probes_for, thinnings_of
from zakai.filters.solvers.targets.children import children_of, still_unseen, with_newborn
from zakai.filters.solvers.targets.clutter import FalseAlarms, cells_along
from zakai.filters.solvers.targets.crowd import (
    MOST_TOGETHER,
    PICKS,
    Branches,
    Crowd,
    Packing,
    table_fields,
)
from zakai.filters.solvers.targets.gating import Scan, gated, main_sources
from zakai.filters.solvers.targets.joints import weigh_groups
from zakai.filters.solvers.targets.listing import weighted, write_listing
from zakai.filters.solvers.targets.mixtures import Tools, share
from zakai.filters.solvers.targets.motion import SURVIVAL, SURVIVAL_WITHIN, moved, with_births
from zakai.filters.solvers.targets.propagation import associate
from zakai.filters.solvers.targets.regrowth import regrown

USUAL_COMPONENTS = 8  # of a branch, at most
LOOSER = 4.0  # a branch's tolerance over the model's: the association leaves larger errors
MOST_PIECES = 4  # of a gap, at the end of each of which targets are born
# Of a branch and a detection, in one scan and for one branch. After a long gap every track could
# have made every detection, and memory would grow as the square of their number.
MOST_PAIRS, FEW_PAIRS = 300_000, 8
ROUNDING = 0.01  # of a region's width, by which a detection may lie outside it
MUCH_CUT = 0.25  # of a group's weight; to drop more is flagged


class Seen(NamedTuple):
    """What a scan showed and what was expected of it, for the check of fit."""

    sensor: int
    misses: float
    expected_misses: float
    false_alarms: float
    expected_false_alarms: float  # zero if the scan has no region


def targets_layout(model: Model) -> Layout:
    return Layout(
        "targets", model.solver.components or USUAL_COMPONENTS * max(len(model.regimes), 1)
    )


class TargetsSolver(NormalSumViews):
    """Its density is that of one target, drawn from all that there are."""

    def __init__(self, model: Model, eq: Equations, layout: Layout) -> None:
        super().__init__(model, eq, layout)
        assert model.targets
        self.targets = model.targets
        self.stride, self.nbytes = 1, 0
        self._fields = self.fields(model, layout)
        self.packing = Packing(model, self._fields)
        self._editor = SegmentEditor(model)
        self._columns = scan_columns(model)
        self._scans = [c for c in model.channels if isinstance(c, ScanColumn) and not c.place]
        each = zip(self.targets.clutter, self._columns, self._scans, strict=True)
        self._false_alarms = [
            FalseAlarms(clutter, [model.columns[c] for c in columns], scan.region)
            for clutter, columns, scan in each
        ]
        options = replace(model.solver, tolerance=LOOSER * model.solver.tolerance)
        one = replace(model, targets=None, solver=options)
        self.mixture = MixtureSolver(one, encode(one), Layout("mixture", layout.size))
        thinnings = thinnings_of(model, self.targets, self._scans)
        table = ProgramTable(one.with_regime)
        for program in thinnings:
            table.add(program)
        nodes = probes_for(len(eq.states)), cloud_for(len(eq.states))
        self.fresh = np.zeros(COVERED)
        self.shared = share(Tools(self.mixture.setup, self.fresh, table.finished(), *nodes))
        seen = (f.names() for program in thinnings for f in program.stored)
        self._births = tiles_of(model, frozenset[str]().union(*seen))

    @staticmethod
    def fields(model: Model, layout: Layout) -> Fields:
        assert model.targets
        fields: Fields = {"table_lengths": (len(table_fields(model)),), "labels_used": ()}
        for sensor, columns in enumerate(scan_columns(model)):
            cells = cells_along(len(columns)) ** len(columns)
            fields[f"scans_{sensor}"] = ()
            if model.targets.clutter[sensor].is_learnt:
                fields[f"false_alarms_{sensor}"] = (cells,)
        return fields

    def prior(self, model: Model) -> Floats:
        tiles, components = self._births.table.copy(), self._births.components
        tiles["existence"] *= self.targets.initial
        nobody, joints = Branches(tiles[:0], components[:0]), np.empty((0, PICKS + MOST_TOGETHER))
        return self.packing.packed(
            Crowd(blank_state(self._fields), Branches(tiles, components), nobody, joints)
        )

    def take(self, crowd: Crowd, segment: Floats) -> tuple[Crowd, list[Seen]]:
        """Only its head is changed in place. The flags of this segment become its causes."""
        crowd.head[Header.CAUSES] = 0
        crowd, seen, offset = self.predicted(crowd, segment), [], 0
        for sensor, columns in enumerate(self._columns):
            if not math.isnan(count := segment[VALUES + columns.start]):
                crowd, own = self._updated(crowd, segment, sensor, offset)
                seen.append(own)
                offset += int(count)
        return crowd, seen

    def listing(self, crowd: Crowd, least: float, estimate: Floats) -> Floats:
        """It writes the estimate too."""
        estimate[-2:] = crowd.head[Header.LOG_LIKELIHOOD], crowd.head[Header.CAUSES]
        return write_listing(self.shared, crowd.unseen, crowd.tracks, least, estimate)

    def predicted(self, crowd: Crowd, segment: Floats) -> Crowd:
        start, duration = segment[Column.START], segment[Column.LEAD] + segment[Column.LAG]
        shared, unseen = self.shared, crowd.unseen
        tracks, flags = moved(shared, crowd.tracks, segment, start, duration, SURVIVAL_WITHIN)
        _flag(crowd, flags)
        for begins, length, is_last in self._pieces(start, duration):
            death = SURVIVAL_WITHIN if is_last else SURVIVAL
            unseen = moved(shared, unseen, segment, begins, length, death)[0]
            amount = self._born_in(length)
            unseen = with_births(shared, unseen, self._births, amount, segment)
        return crowd._replace(unseen=unseen, tracks=tracks)

    def _pieces(self, start: float, duration: float) -> Iterator[tuple[float, float, bool]]:
        """Each one's start and length, and whether it is the last."""
        step = self.model.solver.step
        count = min(math.ceil(duration / step - 1e-6), MOST_PIECES)
        edges = [duration * piece / max(count, 1) for piece in range(count + 1)]
        if self.eq.discrete:
            edges = [step * round(edge / step) for edge in edges]
        for piece in range(count):
            yield start + edges[piece], edges[piece + 1] - edges[piece], piece == count - 1

    def _born_in(self, duration: float) -> float:
        """Less those that die again, if it is longer than a step."""
        step, birth = self.model.solver.step, self.targets.birth
        steps, lost = duration / step, self._usual_death
        if steps > 1 and lost > 0:
            steps = (1 - (1 - lost) ** steps) / lost
        return birth * steps * (1 if self.eq.discrete else step)

    @cached_property
    def _usual_death(self) -> float:
        """The chance in one step, for a newborn target."""
        model = self.model
        points = model.sample_prior(256, np.random.default_rng(0))
        scope = {
            **model.inputs,
            "t": 0.0,
            **dict(zip(model.with_regime.state_names, points, strict=True)),
        }
        death = np.nan_to_num(self.targets.death.evaluate(scope)).clip(0)
        chances = death.clip(0, 1) if self.eq.discrete else -np.expm1(-death * model.solver.step)
        return float(np.mean(chances))

    def _updated(
        self, crowd: Crowd, segment: Floats, sensor: int, offset: int
    ) -> tuple[Crowd, Seen]:
        shared, head = self.shared, named(self._fields, crowd.head)
        alarms = self._false_alarms[sensor]
        scans = getattr(head, f"scans_{sensor}")
        counts = getattr(head, f"false_alarms_{sensor}", np.empty(0))
        scan, clutter, expected = self._scan(segment, sensor, offset, counts, float(scans))

        sources = main_sources(gated(shared, crowd.unseen, scan, len(clutter))[0], len(clutter))
        of_tiles = children_of(shared, crowd.unseen, sources, scan)[0]
        unseen = still_unseen(of_tiles, crowd.unseen)
        most = max(MOST_PAIRS // (len(crowd.tracks.table) + 1), FEW_PAIRS)
        pairs, is_cut = gated(shared, crowd.tracks, scan, most)
        children, flags = children_of(shared, crowd.tracks, pairs, scan)
        children = with_newborn(shared, children, of_tiles, scan, float(head.labels_used) + 1)
        head.labels_used += len(clutter)

        graph, messages, outcome = associate(children.table, clutter)
        newborn = children.table[len(children.table) - len(clutter) :]
        are_false = newborn["chance"] * (1 - newborn["existence"])
        joints, cut, refined = weigh_groups(
            children.table, graph, messages, crowd.tracks.table, crowd.joints
        )
        tracks = regrown(shared, children, joints, segment)

        if alarms.clutter.is_learnt:
            alarms.learn(scan.detections, are_false, counts, scans)
        first_seen = crowd.unseen.table["existence"].sum() - unseen.table["existence"].sum()
        crowd.head[Header.LOG_LIKELIHOOD] += outcome.evidence + refined - expected - first_seen
        is_cut |= cut > MUCH_CUT or not outcome.is_settled
        flags |= Flag.OUTLIER * _has_strays(self._scans[sensor], scan.detections)
        _flag(crowd, flags | Flag.ASSOCIATION_CUT * is_cut)
        seen = Seen(sensor, outcome.misses, outcome.expected_misses, are_false.sum(), expected)
        return Crowd(crowd.head, unseen, tracks, joints), seen

    def _scan(
        self, segment: Floats, sensor: int, offset: int, counts: Floats, scans: float
    ) -> tuple[Scan, Floats, float]:
        """Also the clutter at each detection, and the false alarms that are expected."""
        columns, described = self._columns[sensor], self._scans[sensor]
        count = int(segment[VALUES + columns.start])
        first = int(segment[VALUES + self._editor.channels + columns.start])
        by_column = segment[first : first + count * len(columns)].reshape(len(columns), count)
        detections = np.ascontiguousarray(by_column.T)
        time = segment[Column.START] + segment[Column.LEAD] + segment[Column.LAG]
        inputs = segment[self._editor.inputs][len(self.model.inputs) :]
        scope = dict(zip(self.model.inputs, inputs.tolist(), strict=True), t=time)
        clutter, expected = self._false_alarms[sensor].at(detections, scope, counts, scans)
        chance, periods = described.detection, described.joint.periods
        steady = float(chance.evaluate(scope)) if chance.names() <= scope.keys() else 1.0
        log_chance = math.log(min(steady, 1.0)) if steady > 0 else -math.inf
        axis = periods.index(0) if 0 in periods else -1
        order = np.argsort(by_column[axis], kind="stable")
        given = (segment, time, inputs, sensor, offset, detections, np.log(clutter), log_chance)
        return Scan(*given, axis, order, by_column[axis][order]), clutter, expected

    def count(self, vector: Floats) -> float:
        """The expected number of targets."""
        crowd = self.packing.unpacked(vector)
        tables = crowd.unseen.table, crowd.tracks.table
        return float(sum(table["chance"] @ table["existence"] for table in tables))

    def parts(self, vector: Floats) -> NormalSum:
        crowd, dims = self.packing.unpacked(vector), len(self.eq.states)
        mix = np.vstack([weighted(*crowd.unseen), weighted(*crowd.tracks)])
        weights = np.exp(mix[:, WEIGHT] - mix[:, WEIGHT].max())
        covariances = covariances_in(mix)[:, :dims, :dims]
        return NormalSum(weights / weights.sum(), means_in(mix)[:, :dims], covariances)


def _has_strays(scan: ScanColumn, detections: Floats) -> bool:
    """Whether any lies outside the field of view, where no target would be looked for."""
    for values, (lower, upper), period in zip(
        detections.T, scan.region, scan.joint.periods, strict=False
    ):
        offsets = values - (lower + upper) / 2
        offsets = nearest_turn(offsets, period) if period else offsets
        if np.abs(offsets).max(initial=0) > (0.5 + ROUNDING) * (upper - lower):
            return True
    return False


def _flag(crowd: Crowd, flags: int) -> None:
    crowd.head[Header.CAUSES] = int(crowd.head[Header.CAUSES]) | flags
