"""Stone Soup's nearest-neighbour tracker on harbour scans, which come as JSON on standard input.

It prints, for each of a few settings, the positions that it reports and its processor seconds.
"""

import json
import sys
import time
from datetime import datetime, timedelta
from itertools import product
from typing import Any

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

HITS, COASTS = (3, 4), (3, 4)  # detections that confirm a track, and misses that delete it
GATE = 3.5  # deviations
START = datetime(2000, 1, 1)


def track(given: dict[str, Any], hits: int, coast: int) -> list[list[list[float]]]:
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(given["agility"] ** 2)] * 2)
    sensor = LinearGaussian(4, (0, 2), given["noise"] ** 2 * np.eye(2))
    updater = KalmanUpdater(sensor)
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), GATE)
    )
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros((4, 1)), np.diag([0, given["speed"] ** 2] * 2)),
        measurement_model=sensor,
        deleter=UpdateTimeStepsDeleter(2),
        data_associator=associator,
        updater=updater,
        min_points=hits,
    )
    scans = []
    for second, points in enumerate(given["scans"]):
        when = START + timedelta(seconds=second)
        scans.append((when, {Detection(z, when, measurement_model=sensor) for z in points}))
    tracker = MultiTargetTracker(
        initiator, UpdateTimeStepsDeleter(coast), scans, associator, updater
    )
    return [[[float(t.state_vector[i, 0]) for i in (0, 2)] for t in held] for _, held in tracker]


if __name__ == "__main__":
    scenario, results = json.load(sys.stdin), []
    for setting in product(HITS, COASTS):
        began = time.process_time()
        results.append({"positions": track(scenario, *setting)})
        results[-1]["seconds"] = time.process_time() - began  # type: ignore[assignment]
    json.dump(results, sys.stdout)
