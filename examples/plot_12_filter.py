"""
Filtering a hidden signal
=========================

A signal X is seen only through the noisy observation ``dB = h(X) dt + dW``. With ``h`` as a model's
gain, the SPDE is the backward Zakai equation, and its adjoint carries the law of X given the
observations forward, up to a factor. For a linear signal and sensor that is Kalman's filter. For a
signal that hops between two wells, seen through a sensor that saturates, the law has two peaks.
"""

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd


class Linear(fd.Model):
    driver = fd.OrnsteinUhlenbeck(v0=0, kappa=0, volatility=1)  # V is the observation itself

    def mu(self, t, x, v):
        return -x

    def sigma(self, t, x, v):
        return 0.9

    def gain(self, t, x, v):
        return 2 * x


class TwoWells(Linear):
    def mu(self, t, x, v):
        return 2 * x * (1 - x**2)

    def gain(self, t, x, v):
        return 2 * np.tanh(2 * x)


grid, times = fd.UniformGrid(-3.5, 3.5, 281), fd.time_grid(10, 2000)
(x,), dt, prior_variance = grid.axes, times[1], 0.25


def observe(model, seed):
    """A path of the signal, and the increments of its observation."""
    shocks = np.random.default_rng(seed).normal(0, dt**0.5, (len(times) - 1, 2))
    signal, dB = [0.5], []
    for t, (own, sensor) in zip(times, shocks, strict=False):
        now = signal[-1]
        dB.append(model.gain(t, now, None) * dt + sensor)
        signal.append(now + model.mu(t, now, None) * dt + model.sigma(t, now, None) * own)
    return np.array(signal), np.array(dB)


def filtered(model, dB):
    """The probability of each node given the observations so far, by time and node."""
    solver = fd.BackwardSolver(model, grid, boundaries=fd.Dirichlet(0))
    paths = model.driver.replay(times, dB[:, None])
    weights = solver.adjoint(np.exp(-(x**2) / (2 * prior_variance)), paths, times)[..., 0]
    return weights / weights.sum(axis=1, keepdims=True)


def kalman(dB):
    """The mean and the variance for the linear model: half a prediction, an update, and half."""

    def predicted(mean, variance):
        return mean * np.exp(-dt / 2), variance * np.exp(-dt) - 0.9**2 / 2 * np.expm1(-dt)

    states = [(0.0, prior_variance)]
    for increment in dB:
        mean, variance = predicted(*states[-1])
        variance /= 1 + 4 * variance * dt
        states.append(predicted(mean + 2 * variance * (increment - 2 * mean * dt), variance))
    return np.transpose(states)


signal, dB = observe(Linear(), seed=1)
law, (mean, variance) = filtered(Linear(), dB), kalman(dB)
misfits = np.abs(law @ x - mean).max(), np.abs(law @ x**2 - (law @ x) ** 2 - variance).max()
print("Largest distance from Kalman's mean: {:.1e}, and variance: {:.1e}".format(*misfits))

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
left.plot(times, signal, color="0.7", linewidth=0.8, label="signal")
left.plot(times, law @ x, label="mean from the SPDE")
left.plot(times[::40], mean[::40], "k.", label="Kalman's mean")
left.set(xlabel="time", ylabel="X", ylim=(-2.2, 2.2), title="Linear")
left.legend(loc="upper left")

signal, dB = observe(TwoWells(), seed=2)
right.pcolormesh(times, x, filtered(TwoWells(), dB).T, cmap="Blues", rasterized=True)
right.plot(times, signal, color="C1", linewidth=0.6)
right.set(xlabel="time", title="Two wells: the signal, and its law given the observations")
plt.show()
