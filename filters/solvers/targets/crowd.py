"""What is believed of all targets, and its form as a vector.

Targets that were never detected are a Poisson process, whose intensity is a sum of *tiles*. Each
detection starts a *track*, a target that may exist. A track has exclusive *branches*, each one an
account of which detections were its own. Tracks are independent, except in a *group*, whose
*joint hypotheses* say which branches hold together. See Williams (2015).
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Floats, Matrix, Records
from zakai.filters.kernels.compiling import inlined
from zakai.filters.model.description import Model
from zakai.filters.solvers.judgement import HEADER
from zakai.filters.solvers.protocol import Fields

NONE = -1  # no detection, group or branch
REMEMBERED = 5  # scans, of which a branch knows its detections; see `relabelling`
MOST_TOGETHER = 10  # tracks in a group
# A branch is dropped when the chance that it holds a target is below both this and this share of
# its track's highest existence. The second keeps newborn tracks in dense clutter.
PRUNED, FADED = 1e-4, 0.05

BRANCH_FIELDS: list[Any] = [
    ("track", "f8"),  # its label
    ("chance", "f8"),  # that it holds. What a track's branches leave is for no target at all
    ("existence", "f8"),  # given that it holds; for a tile, its expected number of targets
    ("peak", "f8"),  # the highest existence that its track has had
    ("first", "f8"),  # of its components, whose weights sum to one
    ("size", "f8"),
    ("group", "f8"),
    ("quiet", "f8"),  # scans since its track last contested a detection
    ("fed", "f8"),  # the place of its detection in the latest row
    ("history", "f8", (REMEMBERED,)),  # 1 + the place in each scan, newest first; 0 for a miss
]
BRANCH = np.dtype(BRANCH_FIELDS)
Branch = Annotated[Any, BRANCH]
BranchTable = Annotated[Records, BRANCH, 1]

GROUP, CHANCE, PICKS = range(3)  # columns of joint hypotheses; a pick is a branch's place


class Branches(NamedTuple):
    table: BranchTable  # those of a track are adjacent
    components: Matrix  # as in mixture.components


class Crowd(NamedTuple):
    head: Floats  # the header, then `head_fields`
    unseen: Branches  # a tile for each
    tracks: Branches
    joints: Matrix  # those of a group are adjacent


@inlined
def floor_for(peak: float) -> float:
    return min(PRUNED, FADED * peak)


def coordinates_of(model: Model) -> int:
    """Of a component. As in mixture.form, walls add some."""
    walls = sum(state.boundary == "reflecting" for state in model.states)
    return len(model.with_regime.states) + (walls + 1) * (walls and not model.motion.is_discrete)


def table_fields(model: Model) -> dict[str, Fields]:
    """The tables that follow the head in a vector. The head begins with their lengths."""
    dims = coordinates_of(model)
    branch: Fields = {name: BRANCH[name].shape for name in BRANCH.names or ()}
    component: Fields = {"log_weight": (), "perturbed_log_weight": ()}
    component |= {"mean": (dims,), "perturbed_shift": (dims,), "covariance": (dims, dims)}
    return {
        "tiles": branch,
        "tile_components": component,
        "branches": branch,
        "branch_components": component,
        "joints": {"group": (), "chance": (), "picks": (MOST_TOGETHER,)},
    }


class Packing:
    def __init__(self, model: Model, head: Fields) -> None:
        self._head = HEADER + _width(head)
        self._widths = [_width(fields) for fields in table_fields(model).values()]

    def tables(self, vector: Floats) -> list[Floats]:
        """Views: the head as one row, then each of `table_fields`."""
        tables, end = [vector[None, : self._head]], self._head
        for count, width in zip(vector[HEADER:], self._widths, strict=False):
            start, end = end, end + int(count) * width
            tables.append(vector[start:end].reshape(-1, width))
        return tables

    def unpacked(self, vector: Floats) -> Crowd:
        """Only its head is a copy."""
        head, tiles, of_tiles, branches, of_branches, joints = self.tables(vector)
        unseen = Branches(tiles.ravel().view(BRANCH), of_tiles)
        tracks = Branches(branches.ravel().view(BRANCH), of_branches)
        return Crowd(head[0].copy(), unseen, tracks, joints)

    def packed(self, crowd: Crowd) -> Floats:
        tables: list[Any] = [*crowd.unseen, *crowd.tracks, crowd.joints]
        vector = np.concatenate([crowd.head, *(t.view(np.float64).ravel() for t in tables)])
        vector[HEADER : HEADER + len(tables)] = list(map(len, tables))
        return vector


def _width(fields: Fields) -> int:
    return sum(int(np.prod(shape)) for shape in fields.values())
