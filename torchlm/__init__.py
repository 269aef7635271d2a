"""Nonlinear least squares for PyTorch. The names in `__all__` are public; everything else is private."""

from torchlm import models, residuals
from torchlm.analysis.conditioning import Conditioning
from torchlm.core.damping import DampingRule
from torchlm.core.records import Iteration, Status
from torchlm.fitting.batch.fit_batch import fit_batch
from torchlm.fitting.batch.result import BatchFit
from torchlm.fitting.curve_fit import curve_fit
from torchlm.fitting.fit import fit
from torchlm.fitting.fit_result import Fit
from torchlm.fitting.least_squares import least_squares
from torchlm.fitting.linear import conditioning, linear_least_squares
from torchlm.fitting.result import Result
from torchlm.fitting.solve import solve
from torchlm.optim.optimizers import GaussNewton, LevenbergMarquardt, Newton, SteepestDescent

__version__ = "0.1.0"

__all__ = [  # noqa: RUF022  In the order of the API reference.
    "LevenbergMarquardt",
    "GaussNewton",
    "Newton",
    "SteepestDescent",
    "DampingRule",
    "Iteration",
    "Status",
    "Result",
    "fit",
    "Fit",
    "fit_batch",
    "BatchFit",
    "curve_fit",
    "least_squares",
    "solve",
    "linear_least_squares",
    "conditioning",
    "Conditioning",
    "models",
    "residuals",
]
