"""Compile or load every kernel, so that no row has to wait for the compiler."""

import hashlib
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np

from zakai.filters.kernels.compiling import cache_home
from zakai.filters.model.reader import parse_model
from zakai.filters.model.simulation import Simulator
from zakai.filters.posterior.smoother import smooth
from zakai.filters.rows import LEFT_OUT, Rows
from zakai.filters.solvers.fixed.bases import Axis
from zakai.filters.solvers.protocol import Layout, Plan
from zakai.precompute.artifacts import builder_version
from zakai.precompute.matrices import Progress, silent
from zakai.precompute.solvers import Solvers

_MODEL = """
states.x = { drift = "-x", diffusion = 1, range = [-6, 6], prior = { mean = 0, sd = 1 } }
channels.y = { kind = "increment", h = "x", noise = 1 }
solver.step = 0.01
"""
_FIXED = Layout("splitting", 24, (Axis("sine", -6.0, 6.0, 24),))
_OTHERS = (Layout("adaptive", 8), Layout("particle", 100))


def python_command(module: str) -> tuple[list[str], dict[str, str]]:
    """The command and environment to run one of our modules, whatever the current folder holds."""
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    return [sys.executable, "-P", "-m", module], {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(paths),
    }


def warm_kernels(progress: Progress = silent) -> None:
    """The first time on a machine, a second process compiles half of them."""
    # Numba's cache holds only for these files, in this place, as they were last touched.
    install = f"{builder_version()} {numba.__version__} {__file__} {os.path.getmtime(__file__)}"
    marker = cache_home() / "kernels" / f"warm-{hashlib.sha256(install.encode()).hexdigest()[:16]}"
    helper = None
    if not marker.exists():
        progress("compiling the kernels, which takes about a minute and is done once")
        if (os.cpu_count() or 1) > 1:
            command, environment = python_command(__name__)
            helper = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE)
    try:
        _exercise(_FIXED)
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.communicate()
    for layout in _OTHERS:
        _exercise(layout)
    with suppress(OSError):
        marker.touch()


def _exercise(layout: Layout) -> None:
    model = parse_model(_MODEL)
    solvers = Solvers(model, movable=False)
    model_filter = solvers.filter(Plan(layout))
    rows = Rows(np.array([0.01, 0.02]), np.array([[LEFT_OUT], [0.0]]))
    vector = model_filter.advance(model_filter.start(0.0), rows)[0].belief.vector
    solvers(layout).add_doubt(vector, solvers(layout).doubt(vector))
    if layout.axes:
        smooth(model_filter, rows, 0.0)
    elif layout.method == "particle":
        Simulator(model).run(1)


def _end_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    for other in _OTHERS:
        _exercise(other)
