"""The peers' filters, set up as their own tutorials do. Runs in their environment:

    python peers.py PEER SIZE ROWS.npy RESULT.npz

Each row is t, then the readings. Each peer gives a mean and variance at every row, as we do.
"""

import sys
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

Run = Callable[[], Any]  # gives [row, mean or variance, state]


def particles_table_2(rows: Any, size: int) -> Run:
    import particles
    from particles import collectors, distributions, state_space_models

    step = 0.001
    growth, spread = np.exp(0.5 * step), np.sqrt(np.exp(step) - 1)

    class Table2(state_space_models.StateSpaceModel):  # type: ignore[misc]
        def PX0(self) -> Any:  # noqa: N802
            return distributions.Normal(loc=2 * growth, scale=np.hypot(growth, spread))

        def PX(self, t: int, xp: Any) -> Any:  # noqa: N802
            return distributions.Normal(loc=growth * xp, scale=spread)

        def PY(self, t: int, xp: Any, x: Any) -> Any:  # noqa: N802
            increment = distributions.Normal(loc=5.5 * x * step, scale=np.sqrt(step))
            return distributions.IndepProd(increment, distributions.Poisson(rate=10 * x**2 * step))

    data = [row[None, 1:] for row in rows]

    def run() -> Any:
        model = state_space_models.Bootstrap(ssm=Table2(), data=data)
        smc = particles.SMC(fk=model, N=size, collect=[collectors.Moments()])
        smc.run()
        return [[[each["mean"]], [each["var"]]] for each in smc.summaries.moments]

    return run


def filterpy_cubic(rows: Any, size: int) -> Run:
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    step = 0.01

    def run() -> Any:
        # kappa = 3 - n as its docs advise; with a small alpha it cannot see a cube at zero at all.
        points = MerweScaledSigmaPoints(1, alpha=1.0, beta=2.0, kappa=2.0)
        ukf = UnscentedKalmanFilter(1, 1, step, lambda x: x**3 * step, lambda x, dt: x, points)
        ukf.P, ukf.Q, ukf.R = np.array([[0.49]]), np.array([[step]]), np.array([[step]])
        moments = []
        for row in rows:
            ukf.predict()
            ukf.update(row[1:])
            moments.append([ukf.x.copy(), ukf.P[0].copy()])
        return moments

    return run


def stonesoup_radar(rows: Any, size: int) -> Run:
    """The UKF, or with a size the particle filter. Its states are in the order x, vx, y, vy."""
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import UnscentedKalmanPredictor
    from stonesoup.predictor.particle import ParticlePredictor
    from stonesoup.resampler.particle import ESSResampler
    from stonesoup.types.angle import Bearing
    from stonesoup.types.array import StateVector, StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState, ParticleState
    from stonesoup.updater.kalman import UnscentedKalmanUpdater
    from stonesoup.updater.particle import ParticleUpdater

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(1.0)] * 2)
    sensor = CartesianToBearingRange(4, (0, 2), np.diag([0.02**2, 8.0**2]))
    start, mean, sd = (
        datetime(2020, 1, 1),
        np.array([-800.0, 4, 150, -9]),
        np.array([30.0, 3, 30, 3]),
    )
    detections = [
        Detection(StateVector([Bearing(bearing), distance]), start + timedelta(seconds=t), sensor)
        for t, distance, bearing in rows
    ]

    def run() -> Any:
        if size:
            predictor, updater = ParticlePredictor(motion), ParticleUpdater(sensor, ESSResampler())
            draws = StateVectors(np.random.normal(mean, sd, (size, 4)).T)
            state = ParticleState(draws, log_weight=np.full(size, -np.log(size)), timestamp=start)
        else:
            predictor, updater = UnscentedKalmanPredictor(motion), UnscentedKalmanUpdater(sensor)
            state = GaussianState(mean, np.diag(sd**2), start)
        moments = []
        for detection in detections:
            prediction = predictor.predict(state, timestamp=detection.timestamp)
            state = updater.update(SingleHypothesis(prediction, detection))
            moments.append(np.array([np.ravel(state.mean), np.diag(state.covar)])[:, [0, 2, 1, 3]])
        return moments

    return run


def main() -> None:
    peer, size, source, result = sys.argv[1:]
    np.random.seed(0)
    runs = [globals()[peer](rows, int(size)) for rows in np.load(source)]
    runs[0]()  # warm
    seconds, moments = [], []
    for run in runs:
        started = time.perf_counter()
        moments.append(run())
        seconds.append(time.perf_counter() - started)
    np.savez(result, moments=np.array(moments, dtype=float), seconds=seconds)


if __name__ == "__main__":
    main()
