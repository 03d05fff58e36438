"""Models with targets, and the exact posterior of a small one."""

import math
from collections import defaultdict

import numpy as np

INITIAL, BIRTH, DEATH, DETECTION, CLUTTER = 1.5, 0.2, 0.08, 0.8, 0.01
SPREAD, WANDER, NOISE, REACH = 6.0, 0.7, 0.8, 60.0


def walkers(targets="", scan="", state=""):
    """Random walks on a line."""
    return f"""
        parameters = {{ alarms = {CLUTTER}, noise = {NOISE} }}
        solver.step = 1
        [states.x]
        {state or f"next = 'x'{chr(10)}noise = {WANDER}"}
        prior = {{ mean = 0, sd = {SPREAD} }}
        [targets]
        {targets or f"initial = {INITIAL}{chr(10)}birth = {BIRTH}{chr(10)}death = {DEATH}"}
        [channels.eye]
        kind = "scan"
        columns = ["z"]
        h = ["x"]
        noise = ["noise"]
        detection = {DETECTION}
        region = [[{-REACH}, {REACH}]]
        {scan or 'clutter = "alarms"'}
    """


def _weights(cell, now):
    """Of one target that made just these detections: alive now, with its mean; and in all."""
    times, z = np.array([t for t, _ in cell]), np.array([value for _, value in cell])
    alive = whole = moment = 0.0
    for born in range(times[0] + 1):
        ages = times - born
        joint = SPREAD**2 + WANDER**2 * np.minimum.outer(ages, ages) + NOISE**2 * np.eye(len(z))
        solved = np.linalg.solve(joint, z)
        density = math.exp(-z @ solved / 2) / math.sqrt(np.linalg.det(math.tau * joint))
        density *= (BIRTH if born else INITIAL) * DETECTION ** len(z)
        for last in range(times[-1], now + 1):
            lived = (1 - DEATH) ** (last - born) * (1 - DETECTION) ** (last - born + 1 - len(z))
            whole += density * lived * (1 if last == now else DEATH)
        alive += density * lived
        moment += density * lived * (SPREAD**2 + WANDER**2 * ages) @ solved
    return alive, moment, whole


def _partitions(detections):
    """Into cells that have at most one detection of each scan."""
    if not detections:
        yield []
        return
    *earlier, last = detections
    for cells in _partitions(earlier):
        yield [*cells, (last,)]
        for place, cell in enumerate(cells):
            if cell[-1][0] != last[0]:
                yield [*cells[:place], (*cell, last), *cells[place + 1 :]]


def enumerated(scans):
    """After `walkers` scans at t = 0, 1, ...: the log-likelihood, and each track's existence and
    mean by its label, which counts the detections up to its first."""
    detections = [(t, z) for t, scan in enumerate(scans) for z in scan]
    now, weights, total = len(scans) - 1, {}, 0.0
    tracks = defaultdict(lambda: np.zeros(2))
    for cells in _partitions(detections):
        for cell in cells:
            weights[cell] = weights.get(cell) or _weights(cell, now)
        factors = [weights[cell][2] + CLUTTER * (len(cell) == 1) for cell in cells]
        total += (chance := math.prod(factors))
        for cell, factor in zip(cells, factors, strict=True):
            tracks[detections.index(cell[0]) + 1] += chance / factor * np.array(weights[cell][:2])
    unseen, expected = 0.0, 0.0
    for t in range(len(scans)):
        unseen = unseen * (1 - DEATH) + (BIRTH if t else INITIAL)
        expected += CLUTTER * 2 * REACH + DETECTION * unseen
        unseen *= 1 - DETECTION
    found = {label: (alive / total, moment / alive) for label, (alive, moment) in tracks.items()}
    return math.log(total) - expected, found, unseen
