"""The peers' side of the benchmarks, in their own environment: a line of JSON in, a line of JSON out."""

import contextlib
import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import collectors, state_space_models

with contextlib.redirect_stdout(sys.stderr):
    import dapper
    import dapper.da_methods
    import dapper.mods
    import dapper.mods.Lorenz96
    import dapper.tools.localization
    import dapper.tools.progressbar

Array = Any
START = np.array([-5.91652, -5.52332, 24.5723])
STEP = 0.01
STEPS = 48


def lorenz_step(v: Array) -> Array:
    """RK4, on rows x, y and z."""

    def slope(u: Array) -> Array:
        x, y, z = u
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    k1 = slope(v)
    k2 = slope(v + STEP / 2 * k1)
    k3 = slope(v + STEP / 2 * k2)
    return v + STEP / 6 * (k1 + 2 * (k2 + k3) + slope(v + STEP * k3))


class SparseLorenz(particles.FeynmanKac):
    def __init__(self, data: Array) -> None:
        super().__init__(len(data))
        self.data = data
        self.random = np.random.Generator(np.random.SFC64(1))

    def M0(self, count: int) -> Array:
        return self.M(0, np.tile(START, (count, 1)))

    def M(self, _: int, previous: Array) -> Array:
        v = previous.T.copy()
        for _ in range(STEPS):
            v = lorenz_step(v) + np.sqrt(2 * STEP) * self.random.standard_normal(v.shape)
        return v.T

    def logG(self, t: int, _: Array, x: Array) -> Array:
        return -5 * ((x - self.data[t]) ** 2).sum(axis=1) - 1.5 * np.log(0.2 * np.pi)


def run_particles(model: str, data: Array, count: int) -> dict[str, float]:
    volatility = state_space_models.StochVol(mu=-0.918312, rho=0.974324, sigma=0.169728)
    problem = SparseLorenz(data) if model == "lorenz" else state_space_models.Bootstrap(ssm=volatility, data=data)
    smc = particles.SMC(fk=problem, N=count, resampling="systematic", collect=[collectors.Moments()])
    began = time.perf_counter()
    smc.run()
    return {"seconds": time.perf_counter() - began, "log_likelihood": smc.logLt}


class MeanOnly:
    """Stands in for DAPPER's statistics, which would cost more than its filters."""

    def __init__(self, times: int, states: int = 3) -> None:
        self.means = np.zeros((times, states))
        self.ignored = np.zeros(times)

    def assess(self, _: int, observation: int | None = None, stage: str = "", E: Array = None, w: Array = None) -> None:
        if observation is not None and stage != "f":
            self.means[observation] = np.average(E, axis=0, weights=w)

    def new_series(self, *_: object) -> None:
        """Every series is `ignored`."""

    write = new_series

    def __getattr__(self, _: str) -> Array:
        return self.ignored


def run_dapper(method: str, options: dict[str, Any], data: Array, truth: Array, seed: int) -> dict[str, float]:
    dynamics = {"M": 3, "model": lambda x, t, dt: lorenz_step(x.T).T, "noise": 2}
    observing = {**dapper.mods.Id_Obs(3), "noise": 0.1}
    times = dapper.mods.Chronology(STEP, dko=STEPS, Ko=len(data) - 1, BurnIn=0)
    model = dapper.mods.HiddenMarkovModel(dynamics, observing, times, dapper.mods.GaussRV(mu=START, C=0))
    dapper.set_seed(seed)
    experiment = getattr(dapper.da_methods, method)(**options)
    experiment.stats = MeanOnly(len(data))
    began = time.perf_counter()
    try:
        type(experiment).assimilate.__wrapped__(experiment, model, None, data)
    except (np.linalg.LinAlgError, ValueError):
        return {"seconds": np.inf, "rmse": np.inf}
    return {
        "seconds": time.perf_counter() - began,
        "rmse": np.sqrt(((experiment.stats.means - truth) ** 2).mean(axis=1)).mean(),
    }


def run_letkf(ring: Array, members: int, radius: float) -> dict[str, float]:
    cycles, states = ring.shape
    observing = dapper.mods.partial_Id_Obs(states, np.arange(states))
    observing |= {"noise": 1, "localizer": dapper.tools.localization.nd_Id_localization((states,), (1,))}
    model = dapper.mods.HiddenMarkovModel(
        {"M": states, "model": dapper.mods.Lorenz96.step, "noise": 0},
        observing,
        dapper.mods.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0),
        dapper.mods.GaussRV(mu=2 + 3 * np.sin(np.arange(states)), C=0.01),
    )
    # DAPPER's taper ends at 3.64 times its radius.
    experiment = dapper.da_methods.LETKF(N=members, loc_rad=radius / 3.64, infl=1.03)
    experiment.stats = MeanOnly(cycles, states)
    began = time.perf_counter()
    type(experiment).assimilate.__wrapped__(experiment, model, None, ring)
    seconds = time.perf_counter() - began
    if not np.std(experiment.stats.means[-1] - ring[-1]) < 1.2:
        sys.exit("DAPPER's LETKF has lost track")
    return {"seconds": seconds}


if __name__ == "__main__":
    dapper.tools.progressbar.disable_progbar = True
    for line in sys.stdin:
        request = {
            key: np.array(value) if isinstance(value, list) else value for key, value in json.loads(line).items()
        }
        with contextlib.redirect_stdout(sys.stderr):
            run: Any = run_dapper if "method" in request else run_letkf if "ring" in request else run_particles
            answer = run(**request)
        print(json.dumps(answer), flush=True)
