"""Finite differences for backward SPDEs, and the mixed Monte-Carlo PDE pricer built on them."""

from .boundaries import BoundaryCondition, Dirichlet, LinearExtrapolation, Neumann
from .drivers.base import Driver, Move
from .drivers.diffusion import Diffusion
from .drivers.independent import Independent
from .drivers.noise import PseudoRandom, Sobol
from .drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from .drivers.paths import Paths
from .drivers.splitting import GeometricBrownian, Logistic, RevertingLognormal
from .drivers.square_root import SquareRoot
from .drivers.volterra import RoughLognormal
from .events import Event, Moment
from .grids.base import Grid, ProductGrid
from .grids.differences import difference_weights
from .grids.lines import ConcentratedGrid, PointGrid, UniformGrid
from .grids.smoothing import smooth
from .grids.times import time_grid
from .jumps.base import Jumps
from .jumps.kou import KouJumps
from .jumps.merton import MertonJumps
from .model import Model
from .operators import Operator
from .pricing.books.book import Book
from .pricing.books.result import BookResult
from .pricing.calibration.calibration import Calibration
from .pricing.calibration.calibrator import calibrate
from .pricing.calibration.parameter_fit import ParameterFit, fit_parameters
from .pricing.contracts.asian import Asian
from .pricing.contracts.autocallable import Autocallable
from .pricing.contracts.barrier import Barrier
from .pricing.contracts.base import Contract, Outcome, Touch
from .pricing.contracts.baskets import Basket, BestOf, Exchange, Spread
from .pricing.contracts.early_exercise import American, Bermudan
from .pricing.contracts.european import European
from .pricing.contracts.forward_start import ForwardStart
from .pricing.contracts.payoffs import Call, Cash, DigitalCall, DigitalPut, Put
from .pricing.contracts.seasoning import seasoned
from .pricing.contracts.wrappers import Delayed, IssuerCall, Rainbow
from .pricing.errors import AccuracyWarning, Interrupted
from .pricing.market.black_scholes import black_scholes, implied_volatility
from .pricing.market.curves import Curve, LeverageTable
from .pricing.market.dates import years
from .pricing.market.samples import sample_surface
from .pricing.market.surface import VolSurface
from .pricing.methods.audit import Audit
from .pricing.methods.auto import Auto
from .pricing.methods.full_monte_carlo import FullMonteCarlo
from .pricing.methods.full_pde import FullPDE
from .pricing.methods.grid.exercise_boundary import ExerciseBoundary
from .pricing.methods.mixed_pde import MixedPDE
from .pricing.methods.mixing_solution import MixingSolution
from .pricing.models.base import AssetModel, OneFactorModel
from .pricing.models.declaration import ModelDeclaration
from .pricing.models.deterministic_vol import BlackScholes, LocalVol
from .pricing.models.heston import Heston, HestonHullWhite, MultiAssetHeston, MultiFactorHeston
from .pricing.models.multi_asset import MultiAsset
from .pricing.models.stochastic_vol import (
    Garch,
    InverseGamma,
    RoughBergomi,
    Sabr,
    SteinStein,
    Verhulst,
)
from .pricing.pricer import price
from .pricing.risk.cash_flows import CashFlowTable
from .pricing.risk.profiles import SpotCurve
from .pricing.risk.result import Estimate, Result
from .pricing.risk.tables import Sensitivities
from .pricing.storage.files import load, save
from .solver.averaged.solver import AveragedSolver
from .solver.backward import BackwardSolver
from .solver.equation import Operators
from .solver.step import Step
from .steppers.base import TimeStepper
from .steppers.crank_nicolson import CrankNicolson
from .steppers.douglas import Douglas
from .steppers.hundsdorfer_verwer import HundsdorferVerwer
from .steppers.ito_taylor import ItoTaylor
from .steppers.pardoux import Pardoux
from .steppers.pathwise import Pathwise
from .steppers.semi_implicit import SemiImplicit

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "American",
    "Asian",
    "AssetModel",
    "Audit",
    "Auto",
    "Autocallable",
    "AveragedSolver",
    "BackwardSolver",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "Book",
    "BookResult",
    "BoundaryCondition",
    "Calibration",
    "Call",
    "Cash",
    "CashFlowTable",
    "ConcentratedGrid",
    "Contract",
    "CrankNicolson",
    "Curve",
    "Delayed",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "Dirichlet",
    "Douglas",
    "Driver",
    "Estimate",
    "European",
    "Event",
    "Exchange",
    "ExerciseBoundary",
    "ForwardStart",
    "FullMonteCarlo",
    "FullPDE",
    "Garch",
    "GeometricBrownian",
    "Grid",
    "Heston",
    "HestonHullWhite",
    "HundsdorferVerwer",
    "Independent",
    "Interrupted",
    "InverseGamma",
    "IssuerCall",
    "ItoTaylor",
    "Jumps",
    "KouJumps",
    "LeverageTable",
    "LinearExtrapolation",
    "LocalVol",
    "Logistic",
    "MertonJumps",
    "MixedPDE",
    "MixingSolution",
    "Model",
    "ModelDeclaration",
    "Moment",
    "Move",
    "MultiAsset",
    "MultiAssetHeston",
    "MultiFactorHeston",
    "Neumann",
    "OneFactorModel",
    "Operator",
    "Operators",
    "OrnsteinUhlenbeck",
    "Outcome",
    "ParameterFit",
    "Pardoux",
    "Paths",
    "Pathwise",
    "PointGrid",
    "ProductGrid",
    "PseudoRandom",
    "Put",
    "Rainbow",
    "Result",
    "RevertingLognormal",
    "RoughBergomi",
    "RoughLognormal",
    "Sabr",
    "SemiImplicit",
    "Sensitivities",
    "Sobol",
    "SpotCurve",
    "Spread",
    "SquareRoot",
    "SteinStein",
    "Step",
    "TimeStepper",
    "Touch",
    "UniformGrid",
    "Verhulst",
    "VolSurface",
    "black_scholes",
    "calibrate",
    "difference_weights",
    "fit_parameters",
    "implied_volatility",
    "load",
    "price",
    "sample_surface",
    "save",
    "seasoned",
    "smooth",
    "time_grid",
    "years",
]
