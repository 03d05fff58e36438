"""A model as the mixture's kernels read it. `compiling` makes it."""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import IntMatrix, IntVector, Records, Vector
from zakai.filters.kernels.equations import Equations, Programs
from zakai.filters.kernels.reference import Reference
from zakai.filters.solvers.judgement import Findings
from zakai.filters.solvers.mixture.effort import Effort
from zakai.filters.solvers.mixture.tuning import Tuning

MOTION = 0  # its place among the plans


class Map(IntEnum):
    FLOW = 0
    WALL = 1  # Skorokhod's push, given where the step began and a standard normal draw
    FOLD = 2  # back between the walls, after a discrete step or a jump
    LEAP = 3  # a discrete step, or a jump
    NOISELESS = 4  # a flow with no noise, over any time; see motion.flows


class Group(IntEnum):
    """Likelihoods that share features. Each group of readings follows these."""

    LINEAR = -1  # readings that are linear and normal need none
    SILENCE = 0
    JUMP_CHANCES = 1
    READINGS = 2


def _whole(*names: str) -> list[tuple[str, str]]:
    return [(name, "i8") for name in names]


# How a component's points are laid. Tables are known by where they begin in `Form.numbers`, and
# functions of `normals` by the addresses of their code.
_POINTS = [
    *_whole("n", "points"),  # features, and points of the rule
    *_whole("features", "rule", "weights", "waves"),  # tables
    *_whole("prior_points"),
]
PLAN = np.dtype(
    [
        *_POINTS,
        # Of a weighing:
        *_whole("residuals"),  # how many there are
        *_whole("posterior_points", "log_ratios", "reweighted", "gauss_newton", "after_reading"),
        # Of a map:
        *_whole("map", "regress", "motion_cut"),
        *_whole("images", "slips"),  # its program, and the rows of error that this stores first
        *_whole("noise"),  # the program of its noise's entries; or none, if they are constant
        *_whole("rates"),  # rows of normals.regression.Noise that vary over the points
        *_whole("constant_noise"),  # a table: the covariance, if it is constant
        *_whole("first_entry", "end_entry"),  # in `Form.noise_entries`
        *_whole("state", "began"),  # at a wall, and the coordinate that holds where it began
        ("probed", "u8"),  # a bit for each state that it moves linearly
        ("torn", "u8"),  # and for each periodic one whose new value depends on its old one
    ]
)
Plan = Annotated[Any, PLAN]

SENSOR = np.dtype(
    [
        *_whole("lead", "group"),  # its first column
        *_whole("program", "row"),  # which stores its residuals, from this one of its group's on
        *_whole("unseen"),  # the program of its silence, or of a scan that misses the target
        ("df", "f8"),  # of a scan's noise, if that is Student's
        ("is_span", "?"),  # in the model as it was written
        ("is_linear", "?"),  # each branch of a scan
    ],
    align=True,
)
Sensor = Annotated[Any, SENSOR]


class Code(NamedTuple):
    """The addresses of the functions that do not depend on a rule."""

    linearly_updated: int
    linearly_moved: int
    part_of: int
    metric_of: int
    place_of: int
    distances: int
    merge_loss: int
    merged: int


class Form(NamedTuple):
    """Its coordinates are the states, the spans' integrals, any copies of those for smoothing; and
    if there are walls, where each state with one began its step, then a normal draw."""

    eq: Equations
    programs: Programs  # its own, which see each state within its boundaries
    numbers: Vector
    code: Code
    plans: Annotated[Records, PLAN, 1]
    sensors: Annotated[Records, SENSOR, 1]  # in order of group
    noise_entries: IntMatrix  # as in `Equations`
    walls: IntVector  # the reflecting states
    tuning: Tuning
    dims: int
    stored_dims: int  # without those for walls
    own_dims: int  # and without copies
    # The motion has the first plan. Each wall has two after it, to push and to fold.
    jumps: int  # where the jumps' plans begin
    weighings: int  # likewise; each group has a usual one, then one for a few components
    corners: int  # a plan with two points along each axis
    blur: int  # a table, which follows the fixed part of normals.pairs.Blur
    blur_size: int
    is_linear: bool  # the motion in each regime, away from walls
    is_integrated: bool  # spans are read from their integrals
    steers: bool  # the regime acts between readings


class Step(NamedTuple):
    """What every part of the work on a segment is given."""

    form: Reference[Form]
    segment: Vector
    found: Findings
    effort: Effort
