"""The solver and its steppers, against closed forms and against each other."""

import attrs
import numpy as np
import pytest
from oracles import black_put

import fdspde as fd

RHO = -0.7


class LogSpot(fd.Model):
    """The paper's system, with a strong correlation so that C matters."""

    driver = fd.RevertingLognormal(v0=0.2, kappa=5, theta=0.18, volatility=0.9)
    rho = RHO

    def mu(self, t, x, v):
        return -(v**2) / 2

    def sigma(self, t, x, v):
        return v


class WithoutC(LogSpot):
    def correction(self, t, x, v):
        return 0


class LeftNoise(fd.TimeStepper):
    def propagator(self, step):
        return (1 - step.dt * (step.left.L - step.left.C)).inverse @ (1 + step.left.noise(step.dB))


GRID = fd.UniformGrid(-1, 1, 201)
PUT = fd.smooth(lambda x: 100 * np.maximum(1 - np.exp(x), 0), GRID, [0])


def pathwise_error(stepper, steps, model=None):
    """The root-mean-square distance from the Black-Scholes value given the whole path."""
    fine = LogSpot.driver.sample(fd.time_grid(0.5, 4096), 64, seed=1)
    variance, ito = (
        (fine.mean**2).sum(axis=0) * 0.5 / 4096,
        (fine.mean * fine.increment).sum(axis=0),
    )
    exact = black_put(
        100 * np.exp(RHO * ito - RHO**2 * variance / 2), 100, ((1 - RHO**2) * variance) ** 0.5
    )
    paths = LogSpot.driver.replay(
        fine.times[:: 4096 // steps], fine.dB.reshape(steps, -1, 64).sum(axis=1)
    )
    u = fd.BackwardSolver(model or LogSpot(), GRID, stepper).solve(PUT, paths)
    return np.sqrt(np.mean((u[100] - exact) ** 2))


@pytest.mark.parametrize(
    ("stepper", "gain"),
    [
        (fd.SemiImplicit(), 3),
        (fd.CrankNicolson(), 3),
        (fd.Pardoux(), 3),
        (fd.Pathwise(), 6),
        (fd.ItoTaylor(), 6),
    ],
)
def test_each_path_converges_to_its_black_scholes_value(stepper, gain):
    fine = pathwise_error(stepper, 512)
    assert fine < pathwise_error(stepper, 32) / gain
    assert fine < 0.15


def test_dropping_c_or_taking_the_left_end_point_does_not_converge():
    assert pathwise_error(fd.SemiImplicit(), 512, WithoutC()) > 2
    assert pathwise_error(LeftNoise(), 512) > 2


class Tangled(fd.Model):
    driver = fd.OrnsteinUhlenbeck(v0=0.3, kappa=1, volatility=0.8)

    def rho(self, t):
        return -0.8 + t

    def mu(self, t, x, v):
        return 0.2 * np.sin(x + v)

    def sigma(self, t, x, v):
        return 0.6 + 0.3 * np.tanh(x * v + v)


@pytest.mark.parametrize("differences", ["central", "forward"])
@pytest.mark.parametrize(("stepper", "weight"), [(fd.SemiImplicit(), 1), (fd.CrankNicolson(), 0.5)])
def test_the_papers_schemes_are_as_printed(stepper, weight, differences):
    model, grid = Tangled(), fd.UniformGrid(-2, 2, 9, differences=differences)
    x, paths = grid.axes[0], model.driver.sample([0.1, 0.3], 1, seed=3)
    up, down = np.eye(9, k=1), np.eye(9, k=-1)
    first = (up - down) / 1.0 if differences == "central" else (up - np.eye(9)) / 0.5
    second, inside = (up - 2 * np.eye(9) + down) / 0.25, (abs(x) < 2)[:, None]

    def operators(i):
        t, v = paths.times[i], paths.v[i, 0, 0]
        sigma, slope = model.sigma(t, x, v)[:, None], 0.3 * (x + 1) / np.cosh(x * v + v) ** 2
        drift = (model.mu(t, x, v) - model.rho(t) * 0.8 * slope)[:, None]
        return inside * (sigma**2 / 2 * second + drift * first), inside * model.rho(
            t
        ) * sigma * first

    (left, _), (right, noise) = operators(0), operators(1)
    explicit = np.eye(9) + (1 - weight) * 0.2 * right + noise * paths.dB.item()
    expected = np.linalg.solve(np.eye(9) - weight * 0.2 * left, explicit @ np.cos(x))
    u = fd.BackwardSolver(model, grid, stepper, fd.Dirichlet()).solve(np.cos, paths)
    np.testing.assert_allclose(u[:, 0], expected, atol=1e-7)


@attrs.frozen
class Plane(fd.Model):
    """N = 2 with any D, a beta that is not symmetric, and nothing that separates."""

    factors: int
    dimension = 2

    @property
    def driver(self):
        beta = np.array([[0.7, 0.6, 0], [-0.3, 0.5, 0.2], [0.1, 0, 0.6]])[
            : self.factors, : self.factors
        ]
        return fd.Diffusion(v0=[0.2] * self.factors, alpha=lambda t, v: -v, beta=lambda t, v: beta)

    def mu(self, t, x, v):
        return [0.2 * np.sin(x[1] + v[0]), -0.1 * x[0]]

    def diffusion(self, t, x, v):
        a, b = (
            0.4 + 0.3 * np.tanh(v[0] + 0.3 * x[0]),
            0.4 + 0.3 * np.tanh(v[-1] - 0.3 * x[0] * v[1]),
        )
        tilde = [[0.2 * a, 0.8 * a, 0.1], [-0.6 * b, 0.3 * a, 0.4 * b]]
        return [row[: self.factors] for row in tilde], [[0.35, 0], [0.3 * a, 0.3]]


def payoff(x):
    return np.sin(np.reshape(x, (-1, np.shape(x)[-1])).T @ [1.5, -1][: len(np.atleast_2d(x))] + 0.3)


def monte_carlo(model, horizon, count=60_000, steps=50):
    """Euler's scheme on X and V together, straight from the model's functions."""
    rng, dt = np.random.default_rng(0), horizon / steps
    x, v = np.zeros((model.dimension, count)), np.outer(model.driver.v0, np.ones(count))
    for t in np.arange(steps) * dt:
        dB, dW = rng.normal(0, dt**0.5, v.shape), rng.normal(0, dt**0.5, x.shape)
        if model.dimension == 1:
            rho = model.rho(t + dt / 2)
            x = (
                x
                + model.mu(t, x, v) * dt
                + model.sigma(t, x, v) * (rho * dB + (1 - rho**2) ** 0.5 * dW)
            )
        else:
            rows = zip(model.mu(t, x, v), *model.diffusion(t, x, v), strict=True)
            x = x + [m * dt + sum(map(np.multiply, [*a, *b], [*dB, *dW])) for m, a, b in rows]
        v = v + model.driver.alpha(t, v) * dt + np.atleast_2d(model.driver.beta(t, v)) @ dB
    return payoff(x).mean(), payoff(x).std() / count**0.5


LINE, SQUARE = (
    fd.UniformGrid(-4, 4, 101),
    fd.UniformGrid(-2.5, 2.5, 31) * fd.UniformGrid(-2.5, 2.5, 25),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "stepper"),
    [
        (Tangled(), LINE, fd.CrankNicolson()),
        (Tangled(), LINE, fd.Pathwise()),
        (Tangled(), LINE, fd.ItoTaylor()),
        (Plane(2), SQUARE, fd.Douglas()),
        (Plane(3), SQUARE, fd.HundsdorferVerwer()),
    ],
)
def test_a_model_that_does_not_separate_agrees_with_monte_carlo(model, grid, stepper):
    expected, noise = monte_carlo(model, 0.5)
    paths = model.driver.sample(fd.time_grid(0.5, 32), 256, seed=0, noise=fd.Sobol())
    u = fd.BackwardSolver(model, grid, stepper).solve(payoff, paths)[grid.size // 2]
    noise = np.hypot(noise, u.reshape(-1, 16).mean(axis=0).std() / 4)
    assert u.mean() == pytest.approx(expected, abs=3.5 * noise)


@pytest.mark.slow
def test_c_contracts_a_non_symmetric_beta_in_the_right_order():
    # The pathwise scheme needs no C, so the paper's can only agree with it if C is right.
    class Transposed(Plane):
        @property
        def driver(self):
            right = Plane(2).driver
            return attrs.evolve(right, beta=lambda t, v: right.beta(t, v).T)

    grid = fd.UniformGrid(-2.5, 2.5, 15) * fd.UniformGrid(-2.5, 2.5, 15)
    paths = Plane(2).driver.sample(fd.time_grid(0.5, 48), 16, seed=0)
    truth = fd.BackwardSolver(Plane(2), grid).solve(payoff, paths)[112]
    right, wrong = (
        fd.BackwardSolver(m, grid, fd.CrankNicolson()).solve(payoff, paths)[112]
        for m in (Plane(2), Transposed(2))
    )
    noise = np.std(right - truth) / 4
    assert abs(np.mean(right - truth)) < 3 * noise < abs(np.mean(wrong - truth))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("stepper", "order"), [(fd.Douglas(), 1), (fd.HundsdorferVerwer(), 2)])
def test_adi_shows_its_order_against_the_unsplit_solve(stepper, order, dimension):
    class Mixed(fd.Model):
        driver = fd.GeometricBrownian(v0=1, volatility=0)

        def mu(self, t, x, v):
            return [0.3 * np.cos(x[i - 1]) for i in range(dimension)]

        def diffusion(self, t, x, v):
            hat = [
                [0.3 + (i == j) * (0.4 + 0.1 * np.sin(x[i - 1] * v)) for j in range(3)]
                for i in range(dimension)
            ]
            return [[0.2 + 0.1 * np.sin(x[i - 1])] for i in range(dimension)], hat

    Mixed.dimension = dimension
    grid = fd.ProductGrid([fd.UniformGrid(-3, 3, 27 - 6 * dimension)] * dimension)
    errors = []
    for steps in (16, 32):
        # A smooth path, on which the order is the classical one.
        paths = Mixed.driver.replay(fd.time_grid(1, steps), np.full((steps, 1), 1 / steps))
        split, unsplit = (
            fd.BackwardSolver(Mixed(), grid, s, fd.Dirichlet(0)).solve(
                lambda x: np.exp(-(x**2).sum(axis=0)), paths
            )
            for s in (stepper, fd.Pathwise())
        )
        errors.append(np.abs(split - unsplit).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


@attrs.frozen
class Heat(fd.Model):
    dimension: int = 1
    driver = fd.GeometricBrownian(v0=1, volatility=0)

    def mu(self, t, x, v):
        return [0] * self.dimension

    def diffusion(self, t, x, v):
        return np.zeros((self.dimension, 1)), np.eye(self.dimension)

    def discount(self, t, x, v):
        return 0.5


def test_boundary_conditions_by_side_and_axis_keep_second_order():
    def exact(t, x):
        return np.exp(t - 1) * np.sin(x[0] + 0.4) * (1 + x[1])

    boundaries = [
        (
            fd.Dirichlet(lambda t, x, v: exact(t, x)),
            fd.Neumann(lambda t, x, v: exact(t, x) / np.tan(1.4)),
        ),
        (fd.LinearExtrapolation(), fd.Neumann(lambda t, x, v: exact(t, x) / 2)),
    ]
    errors = []
    for cells in (32, 64):
        grid = fd.UniformGrid(0, 1, cells + 1) * fd.UniformGrid(0, 1, 5)
        paths = Heat.driver.sample(fd.time_grid(1, 4 * cells), 1, seed=0)
        u = fd.BackwardSolver(Heat(2), grid, fd.CrankNicolson(), boundaries).solve(
            lambda x: exact(1, x), paths, [0, 0.5]
        )
        errors.append(np.abs(u[..., 0] - [exact(t, grid.points) for t in (0, 0.5)]).max())
    assert errors[1] < 1e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def test_a_boundary_value_may_follow_the_path():
    paths = Tangled.driver.sample(fd.time_grid(1, 4), 5, seed=0)
    solver = fd.BackwardSolver(
        Tangled(), LINE, None, (fd.Dirichlet(lambda t, x, v: t + v), fd.Dirichlet(7))
    )
    u = solver.solve(0.0, paths, times=0.5)
    np.testing.assert_allclose(u[[0, -1]], [0.5 + paths.v[2, 0], [7] * 5])


class Smear(fd.Event):
    dates = (0.25, 1.0)

    def apply(self, u, moment):
        return (u + np.roll(u, 1, axis=0)) * moment.v[0]

    def adjoint(self, weights, moment):
        return (weights + np.roll(weights, -1, axis=0)) * moment.v[0]


@pytest.mark.parametrize(
    "boundaries", [fd.LinearExtrapolation(), (fd.Dirichlet(), fd.Neumann()), fd.Dirichlet(0)]
)
@pytest.mark.parametrize(
    ("model", "grid", "stepper"),
    [
        (LogSpot(), GRID, fd.CrankNicolson()),
        (LogSpot(), GRID, fd.Pathwise()),
        (Tangled(), LINE, fd.ItoTaylor()),
        (Plane(2), SQUARE, fd.HundsdorferVerwer()),
    ],
)
def test_the_adjoint_sweep_is_the_transpose(model, grid, stepper, boundaries):
    initial, terminal = np.random.default_rng(0).random((2, grid.size))
    paths = model.driver.sample(fd.time_grid(1, 8), 3, seed=0)
    solver = fd.BackwardSolver(model, grid, stepper, boundaries, [Smear()])
    np.testing.assert_allclose(
        terminal @ solver.adjoint(initial, paths),
        initial @ solver.solve(terminal, paths),
        rtol=1e-8,
    )


def test_events_fall_on_their_dates():
    class Coupon(fd.Event):
        dates = (0.3, 0.71)

        def apply(self, u, moment):
            return u + moment.t

    solver = fd.BackwardSolver(Heat(), LINE, events=[Coupon()])
    u = solver.solve(0.0, Heat.driver.sample(fd.time_grid(1, 7, Coupon.dates), 1, seed=0))
    np.testing.assert_allclose(u, sum(t * np.exp(-t / 2) for t in Coupon.dates), rtol=1e-6)
    with pytest.raises(ValueError, match="dates of Coupon"):
        solver.solve(0.0, Heat.driver.sample(fd.time_grid(1, 7), 1, seed=0))


@pytest.mark.parametrize("stepper", [fd.Pardoux(), fd.CrankNicolson(), fd.Pathwise()])
def test_the_well_posed_and_informal_forms_give_the_same_u(stepper):
    solver, driver = fd.BackwardSolver(Tangled(), LINE, stepper), Tangled.driver
    paths = driver.sample(fd.time_grid(1, 20), 8, seed=0)
    for informal, lead in ((paths, 0.05), (paths.since(0.1), 0)):
        posed, expected = driver.well_posed(informal, lead), solver.solve(payoff, informal)
        np.testing.assert_allclose(solver.solve(payoff, posed), expected, atol=1e-10)
        uncorrected = solver.solve(payoff, attrs.evolve(posed, correction=None))
        assert np.abs(uncorrected - expected).max() > 0.05


@pytest.mark.parametrize(
    ("hook", "function", "message"),
    [
        ("sigma", lambda self, t, x, v: np.ones(7), "sigma.* shape"),
        ("sigma", lambda self, t, x, v: np.where(x > 3, np.nan, v), "sigma.* NaN"),
        ("mu", lambda self, t, x, v: [0, 1], "mu must be nested lists"),
        ("mu", lambda self, t, x, v: np.nan, "mu must be finite"),
        ("rho", lambda self, t: 1.5, "rho.* at most 1"),
        ("rho", 1.5, "rho must be within"),
        ("dimension", 2, "grid has 1 axes"),
    ],
)
def test_a_bad_coefficient_is_named(hook, function, message):
    paths = Tangled.driver.sample([0, 1], 4, seed=0)
    with pytest.raises(ValueError, match=message):
        fd.BackwardSolver(type("Bad", (Tangled,), {hook: function})(), LINE).solve(0.0, paths)
