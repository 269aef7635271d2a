"""Nonlinear least squares for PyTorch. The names in `__all__` are public; everything else is private."""

from importlib import import_module
from typing import Any

from torchlm import residuals
from torchlm.core.damping import DampingRule
from torchlm.core.records import Iteration, Status
from torchlm.fitting.result import Result
from torchlm.optim.optimizers import GaussNewton, LevenbergMarquardt, Newton, SteepestDescent

__version__ = "0.1.0"

__all__ = [
    "DampingRule",
    "GaussNewton",
    "Iteration",
    "LevenbergMarquardt",
    "Newton",
    "Result",
    "Status",
    "SteepestDescent",
    "residuals",
]

_HOMES = {
    "least_squares": "fitting.least_squares",
    "curve_fit": "fitting.curve_fit",
    "fit": "fitting.fit",
    "Fit": "fitting.fit_result",
    "solve": "fitting.solve",
    "linear_least_squares": "fitting.linear",
    "conditioning": "fitting.linear",
    "Conditioning": "analysis.conditioning",
    "fit_batch": "fitting.batch.fit_batch",
    "BatchFit": "fitting.batch.result",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("torchlm.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchlm' has no attribute {name!r}")
    return getattr(import_module(f"torchlm.{_HOMES[name]}"), name)
