"""
A spill in a gusty channel
==========================

An SPDE outside finance, on the framework alone. A particle drifts across a channel. The wind V,
shared by all particles, pushes it about, and its own eddies spread it further. Given one history
of the wind, ``u(t, x)`` is the share of a spill released at ``x`` that is on the east bank by the
end of the day.
"""

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd


class Spill(fd.Model):
    driver = fd.OrnsteinUhlenbeck(v0=0, kappa=3, volatility=2)  # the wind
    rho = 0.5  # gusts that move the wind also move the water

    def mu(self, t, x, v):
        return v * (1 - 0.6 * x**2)  # the banks give shelter

    def sigma(self, t, x, v):
        return 0.5 * np.sqrt(1 + (x * v) ** 2)


grid = fd.UniformGrid(-1, 1, 101)
banks = fd.Dirichlet(0), fd.Dirichlet(1)
solver = fd.BackwardSolver(Spill(), grid, fd.ItoTaylor(), banks)

times = fd.time_grid(1, 200)
paths = Spill.driver.sample(times, paths=256, seed=4, noise=fd.Sobol())
u = solver.solve(0.0, paths, times)  # by time, node and path

(x,) = grid.axes
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plt.colorbar(left.pcolormesh(times, x, u[..., 0].T, vmin=0, vmax=1), label="share ashore")
left.set(xlabel="time of release (days)", ylabel="place of release", title="One day's wind")
right.plot(x, u[0, :, :40], color="C0", alpha=0.25)
right.plot(x, u[0].mean(axis=1), "k", linewidth=2.5, label="mean over 256 days")
right.set(xlabel="place of release", ylabel="share ashore", title="Forty days, released at dawn")
right.set_xticks([-1, -0.5, 0, 0.5, 1])
right.legend(loc="upper left")
plt.show()
