"""Layouts on a fixed basis, from the options in a model file."""

import math
from dataclasses import replace

from zakai.filters.channels.count import Count
from zakai.filters.channels.increment import Increment
from zakai.filters.model.description import Model, State
from zakai.filters.model.encoding import encode
from zakai.filters.solvers.bases import Axis
from zakai.filters.solvers.fixed.generator import assemble
from zakai.filters.solvers.fixed.grid import make_quadrature
from zakai.filters.solvers.protocol import Layout
from zakai.precompute.chaos import choose_order, series_error
from zakai.precompute.matrices import MOST_DENSE, grid_of, is_dense, sensors, total_rate
from zakai.precompute.solvers import check_memory

MOST_DECAYING = 400  # Hermite or Gaussian functions; more would underflow
PRIOR_REACH = 6.5  # deviations, at which a density no longer counts as touching an edge
MOST_WIDENING = 1.4  # beyond this, the functions that it takes would cost more than they save


class OptionError(Exception):
    """Options that do not go together."""


def check_fixed(model: Model, method: str) -> None:
    options, dims = model.solver, len(model.states)
    spans = (c for c in model.channels if c.covers_span and not isinstance(c, Increment | Count))
    if method != "splitting" and (other := next(spans, None)):
        raise OptionError(f'channels.{other.name}: {method} cannot weigh it; use "splitting"')
    if dims > 3:
        raise OptionError(
            f"solver.method: {method} needs a fixed basis, which is too large for "
            f'{dims} states; use method = "mixture"'
        )
    for state in model.states:
        if not state.range:
            raise OptionError(
                f"states.{state.name}.range: {method} needs one for its fixed basis; "
                'add range = [a, b], or use method = "adaptive"'
            )
    boundaries = {state.boundary for state in model.states}
    if options.basis in ("hermite", "gaussian"):
        if "open" not in boundaries:
            raise OptionError(
                f"solver.basis: {options.basis} functions cannot reflect or wrap; remove the key"
            )
        if (options.size or 0) > MOST_DECAYING:
            raise OptionError(
                f"solver.size: a {options.basis} basis has at most {MOST_DECAYING} functions; "
                'lower it or use basis = "sine"'
            )


def fixed_layout(model: Model, size: int) -> Layout:
    options = model.solver
    families = {
        "open": options.basis or "sine",
        "reflecting": "cosine",
        "periodic": "fourier",
    }
    axes = tuple(
        Axis(families[s.boundary], *_ends(model, s), size) for s in model.states if s.range
    )
    substeps = options.substeps if options.method in ("auto", "splitting") else None
    return Layout("splitting", size, axes, substeps or 1, coupled=bool(model.all_jumps))


def _ends(model: Model, state: State) -> tuple[float, float]:
    """Where `auto` may leave the range anyway, it is widened a little to hold the prior's tails.

    Otherwise every run would begin on the refuge.
    """
    assert state.range
    (lower, upper), options = state.range, model.solver
    is_free = options.method == "auto" and not (options.size or options.basis)
    if not (is_free and len(model.states) == 1 and state.boundary == "open" and state.prior.normal):
        return lower, upper
    mean, sd = state.prior.normal
    wider = min(lower, mean - PRIOR_REACH * sd), max(upper, mean + PRIOR_REACH * sd)
    return wider if wider[1] - wider[0] < MOST_WIDENING * (upper - lower) else (lower, upper)


def with_scheme(model: Model, layout: Layout, method: str) -> Layout:
    """The layout for chaos, yau or euler, with its order and sub-steps."""
    options = model.solver
    check_memory(model, layout)
    layout = replace(layout, method=method, substeps=options.substeps or layout.substeps)
    grid = grid_of(model, layout)
    scaled = sensors(model, grid, grid)
    if method == "euler" and not options.substeps:
        inputs = model.default_inputs()
        motion = assemble(encode(model), grid, make_quadrature(list(layout.axes)), 1.0, inputs)
        decay = total_rate(model, grid, with_counts=True) + (scaled**2).sum(axis=0) / 2
        reach = (motion.norm + decay.max()) * options.step
        return replace(layout, substeps=min(2 ** math.ceil(math.log2(max(reach, 1))), 1024))
    if method != "chaos":
        return layout
    modes = options.modes
    if not is_dense(model, layout) and (modes > 1 or options.construction == "spectral"):
        raise OptionError(
            f"solver.{'modes' if modes > 1 else 'construction'}: needs whole chaos matrices, "
            f"so formulas without t or inputs and, beyond one state, at most {MOST_DENSE} "
            "tensor functions; remove the key or lower the size"
        )
    if modes > 1 and (options.substeps or 1) > 1:
        raise OptionError("solver.substeps: sub-steps have no time modes; remove one of the keys")
    duration = options.step * (2 * modes if modes > 1 else 1)
    sharpness = math.sqrt((scaled**2).sum(axis=0).max() * duration)
    most = min(300, int(3e6 / grid.points.shape[1] ** 2)) if is_dense(model, layout) else 100
    order, substeps = choose_order(
        sharpness,
        len(scaled) * modes,
        most,
        options.order,
        1 if modes > 1 else options.substeps,
    )
    if modes > 1 and not options.order and series_error(sharpness, order, 1) > 0.01:
        raise OptionError(
            f"solver.modes: over {2 * modes} rows the sensors are too sharp for any practical "
            "chaos order; use fewer modes, a narrower range or a smaller step"
        )
    return replace(layout, order=order, substeps=substeps)
