"""Turn a model into the `Equations` that kernels read."""

import numpy as np

from zakai.filters.channels import kinds as channel_kinds
from zakai.filters.formulas.tree import Formula
from zakai.filters.kernels.bytecode import CodeWriter
from zakai.filters.kernels.equations import CHANNEL, PROGRAM, STATE, Boundary, Equations
from zakai.filters.model.description import Model
from zakai.filters.motion import kinds as motion_kinds


def encode(model: Model) -> Equations:
    writer = CodeWriter(model.state_names, list(model.inputs))
    programs, channels = [], []

    def write(formula: Formula) -> None:
        first, depth = len(writer.code), writer.write(formula)
        read = sum(1 << i for i, name in enumerate(model.state_names) if name in formula.names())
        programs.append((first, len(writer.code), depth, read))

    for formula in model.motion.formulas:
        write(formula)
    for channel in model.channels:
        places = channel_kinds.KINDS.index(type(channel)), len(programs), len(writer.numbers)
        channels.append((*places, channel.covers_span, channel.watches, channel.is_counted))
        writer.numbers += channel.constants
        for formula in channel.formulas:
            write(formula)
    states = [(Boundary[s.boundary.upper()], *(s.range or (0, 0))) for s in model.states]
    walls = sum(state.boundary == "reflecting" for state in model.states)
    return Equations(
        code=np.array(writer.code, np.int64),
        programs=np.array(programs, PROGRAM),
        numbers=np.array(writer.numbers, np.float64),
        states=np.array(states, STATE),
        circles=np.array([((s.range or (0,))[0], s.period) for s in model.states], np.float64),
        channels=np.array(channels, CHANNEL),
        motion=motion_kinds.KINDS.index(type(model.motion)),
        sources=model.motion.sources,
        draws=len(states) if model.has_linear_motion else model.motion.sources + walls,
        step=model.solver.step,
        tolerance=model.solver.tolerance,
        timed="t" in model.motion_names,
        linear=model.has_linear_motion,
        additive=model.motion.has_additive_noise,
    )
