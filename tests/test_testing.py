"""The built-in classes pass the users' checks, and each check catches a planted mistake."""

import attrs
import numpy as np
import pytest
from cases import build
from scipy import sparse

import fdspde as fd
from fdspde import testing

CIR = {"v0": 0.05, "kappa": 3, "theta": 0.04, "volatility": 0.25}


@pytest.mark.parametrize(
    "stepper",
    [
        fd.SemiImplicit(),
        fd.CrankNicolson(),
        fd.Pardoux(),
        fd.Douglas(),
        fd.Pathwise(),
        fd.ItoTaylor(),
        fd.HundsdorferVerwer(),
    ],
)
@pytest.mark.slow
def test_steppers_show_their_order_in_time(stepper):
    assert testing.check_stepper(stepper) == pytest.approx(stepper.order, abs=0.3)


def test_the_order_in_space_is_two():
    a, b, c = (testing.weak_error(fd.Pathwise(), 8, nodes) for nodes in (51, 101, 201))
    assert np.log2((a - b) / (b - c)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "driver",
    [
        fd.SquareRoot(**CIR),
        fd.RevertingLognormal(**CIR, power=0.5),
        fd.Logistic(v0=0.2, kappa=8, theta=0.22, volatility=0.7),
        fd.GeometricBrownian(v0=0.2, drift=0.1, volatility=0.5),
        fd.OrnsteinUhlenbeck(**CIR),
        fd.OrnsteinUhlenbeck(
            v0=[0, 1], kappa=[[2, 1], [0, 0.5]], volatility=[[1, 0.6], [-0.2, 0.5]]
        ),
        fd.RoughLognormal(mean=0.04, hurst=0.1, volatility=1.9),
        fd.Independent([fd.SquareRoot(**CIR), fd.OrnsteinUhlenbeck(**CIR, power=0)]),
        fd.Independent([fd.RoughLognormal(mean=1, hurst=0.3, volatility=1), fd.SquareRoot(**CIR)]),
    ],
)
def test_drivers_pass(driver):
    testing.check_driver(driver)


@pytest.mark.parametrize(
    "name",
    [
        "paper-100",
        "garch",
        "verhulst",
        "stein-stein",
        "slv",
        "sabr",
        "double-heston",
        "heston-hull-white-correlated",
        "exchange",
    ],
)
def test_models_pass(name):
    testing.check_model(build(name)[0])


def test_the_other_classes_pass():
    line = fd.ConcentratedGrid(0, 1, 21, around=0.3, width=0.1)
    for grid in (line, fd.UniformGrid(0, 1, 5, differences="forward") * fd.PointGrid([1, 2, 4, 8])):
        testing.check_grid(grid)
    for condition in (fd.Dirichlet(), fd.Dirichlet(1), fd.Neumann(1)):
        testing.check_boundary(condition)
    testing.check_boundary(fd.LinearExtrapolation(), order=1)
    second = np.array([1e-3, 2e-3, 3e-3]) * fd.Operator.from_matrix(line.derivative(0, 0))
    for operator in (second, second.exp(), 1 + (1 - second).inverse @ second):
        testing.check_operator(operator)
    testing.check_model(
        fd.RoughBergomi(spot=1, forward_variance=0.04, hurst=0.2, vol_of_vol=1, rho=-0.5)
    )


class ForgetsC(fd.TimeStepper):
    def propagator(self, step):
        return (1 - step.dt * step.left.L).inverse @ (1 + step.right.noise(step.dB))


class Boasts(fd.TimeStepper):
    order = 2

    def propagator(self, step):
        return (1 - step.generator / 2).inverse @ (1 + step.generator / 2)


class Explodes(fd.TimeStepper):
    def propagator(self, step):
        return 1 + step.generator


class ForgetsIto(fd.GeometricBrownian):
    def advance(self, t, dt, v, dB):
        return v * np.exp(0.5 * dB)


class Stratonovich(fd.SquareRoot):
    def advance(self, t, dt, v, dB):
        return super().advance(t, dt, v, dB)._replace(increment=dB)


class HalfScore(fd.SquareRoot):
    def score(self, t, v):
        return super().score(t, v) / 2


class OwnRandomness(fd.SquareRoot):
    def advance(self, t, dt, v, dB):
        return v + np.random.default_rng(v.size).random(v.shape)


class WrongC(fd.InverseGamma):
    def correction(self, t, x, v):
        return self.rho * self.vol_of_vol * x


class Pooled(fd.InverseGamma):
    def volatility(self, t, spot, v):
        return v.mean()


class WrongDriver(fd.Heston):
    driver = Stratonovich(**CIR | {"volatility": 1.0})


class Unsorted(fd.Grid):
    axes = (np.cos(np.linspace(0, np.pi, 9)),)


class AssumesUniform(fd.Grid):
    axes = (np.geomspace(1, 2, 9),)

    def axis_derivative(self, axis, order):
        return fd.UniformGrid(1, 2, 9).axis_derivative(axis, order)


@attrs.frozen
class Shift(fd.Operator):
    action: object
    size = 5

    def matrix(self, path=0):
        return sparse.eye_array(5, k=1, format="csr")

    def apply(self, u):
        return self.action(u)


class FirstOrderNeumann(fd.BoundaryCondition):
    def weights(self, x):
        return np.array([1, -1, 0])


class TwoWeights(fd.BoundaryCondition):
    def weights(self, x):
        return np.array([1, -1])


PAPER = attrs.asdict(build("paper-100")[0])


@pytest.mark.parametrize(
    ("check", "subject", "complaint"),
    [
        (testing.check_stepper, ForgetsC(), "converges to a value that is off"),
        (testing.check_stepper, Boasts(), "declares order 2"),
        (testing.check_stepper, Explodes(), "does not converge|NaN"),
        (testing.check_driver, ForgetsIto(v0=1, volatility=0.5), "advance drifts"),
        (testing.check_driver, Stratonovich(**CIR), "no Itô integral"),
        (testing.check_driver, HalfScore(**CIR), "score"),
        (testing.check_driver, OwnRandomness(**CIR), "randomness other than dB"),
        (testing.check_model, WrongC(**PAPER), "correction differs"),
        (testing.check_model, Pooled(**PAPER), "other nodes or paths"),
        (testing.check_model, WrongDriver(**PAPER), "full Monte Carlo"),
        (testing.check_grid, Unsorted(), "not strictly increasing"),
        (testing.check_grid, AssumesUniform(), "first difference"),
        (testing.check_operator, Shift(lambda u: np.roll(u, 1, axis=0)), "differs from matrix"),
        (testing.check_operator, Shift(lambda u: np.negative(u, out=u)), "changes its argument"),
        (testing.check_boundary, FirstOrderNeumann(), "less than order 2"),
        (testing.check_boundary, TwoWeights(), "three numbers"),
    ],
)
def test_a_planted_mistake_is_caught(check, subject, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check(subject)
