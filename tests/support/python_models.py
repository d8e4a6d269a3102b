"""Models of configs/, written in Python."""

import ipf
import numpy as np


def lorenz63():
    model = ipf.Model(step=0.01, scheme="rk4", filter={"particles": 20})
    model.state("x", -5.91652, drift=lambda x, y: 10 * (y - x), noise=np.sqrt(2))
    model.state("y", -5.52332, drift=lambda x, y, z: x * (28 - z) - y, noise=np.sqrt(2))
    model.state("z", 24.5723, drift=lambda x, y, z: x * y - 8 / 3 * z, noise=np.sqrt(2))
    model.observe("x_obs", lambda x: ipf.normal(x, np.sqrt(0.1)))
    model.observe("y_obs", lambda y: ipf.normal(y, np.sqrt(0.1)))
    return model.observe("z_obs", lambda z: ipf.normal(z, np.sqrt(0.1)))


def lorenz96(trace=True):
    def slope(x, force):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + force

    settings = {"particles": 20, "radius": 14}
    model = ipf.Model(step=0.05, scheme="rk4", parameters={"force": 8}, trace=trace, filter=settings)
    model.state("x", lambda i: ipf.normal(2 + 3 * np.sin(i), 0.1), size=40, drift=slope, noise=0.5)
    return model.observe("y", lambda x: ipf.normal(x, 1), stride=2)


def epidemic():
    model = ipf.Model(step=1 / 7, parameters={"people": 38000, "beta": 4, "gamma": 2, "eta": 0.58, "rho": 0.06})
    model.draw("infections", lambda s, ill, beta, people, dt: ipf.binomial(s, 1 - np.exp(-beta * ill / people * dt)))
    model.draw("recoveries", lambda ill, gamma, dt: ipf.binomial(ill, 1 - np.exp(-gamma * dt)))
    model.state("s", lambda eta, people: np.round(eta * people), next=lambda s, infections: s - infections)
    model.state("ill", 20, next=lambda ill, infections, recoveries: ill + infections - recoveries)
    model.state("h", 0, next=lambda h, recoveries: h + recoveries, reset=True)
    return model.observe("cases", lambda h, rho: ipf.negative_binomial(rho * h, 10))


def lakes():
    exchange = np.array([[0, 0.3, 0, 0], [0.3, 0, 0.2, 0.1], [0, 0.2, 0, 0.1], [0, 0.1, 0.1, 0]])
    mixing = exchange - np.diag(exchange.sum(axis=1))
    model = ipf.Model(step=0.25, parameters={"inflow": {"east": 0.4, "upper": 1.5, "middle": 0, "lower": 0}})
    keys = {"labels": ["upper", "middle", "east", "lower"], "noise": {"level": 0.3, "rain": 0.2}}
    model.state("level", ipf.normal(5, 2), drift=lambda level, inflow: inflow - 0.1 * level + mixing @ level, **keys)
    return model.observe("sample", lambda level, lake, error: ipf.normal(level[lake], error))


def heat():
    def slope(u):
        return 0.1 * (np.roll(u, -1, 0) + np.roll(u, 1, 0) + np.roll(u, -1, 1) + np.roll(u, 1, 1) - 4 * u) / 0.25

    model = ipf.Model(step=0.25, grid={"size": [16, 10], "spacing": 0.5})
    model.state("u", ipf.normal(0, 2), grid=True, initial_correlation=2, drift=slope, noise=0.3, noise_correlation=1)
    return model.observe("sensor", lambda u, east, north: ipf.normal(ipf.at(u, east, north), 0.1))
