"""Nonlinear least squares for PyTorch. The names in `__all__` are public; everything else is private.

Each loads on first use, so a program that only trains a network never imports the curve fitting.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from torchlm.legacy import FormerModules as _FormerModules

__version__ = "0.1.0"

_sys.meta_path.append(_FormerModules())  # For the pickles of the first release.

_HOMES = {  # In the order of the API reference.
    "LevenbergMarquardt": "optim.optimizers",
    "GaussNewton": "optim.optimizers",
    "Newton": "optim.optimizers",
    "SteepestDescent": "optim.optimizers",
    "Uncertainty": "optim.uncertainty",
    "Constraint": "problem.constraints",
    "DampingRule": "solver.damping",
    "Iteration": "basics.records",
    "Status": "basics.records",
    "Result": "results.result",
    "fit": "fitting.fit",
    "Fit": "results.fit",
    "compare": "results.comparison",
    "Comparison": "results.comparison",
    "fit_batch": "fitting.fit_batch",
    "BatchFit": "results.batch_fit",
    "odeint": "ode.odeint",
    "curve_fit": "scipy.curve_fit",
    "least_squares": "scipy.least_squares",
    "leastsq": "scipy.leastsq",
    "solve": "fitting.solve",
    "linear_least_squares": "fitting.linear",
    "conditioning": "fitting.linear",
    "Conditioning": "inference.conditioning",
    "models": "models",
    "residuals": "residuals",
}

if TYPE_CHECKING:
    from torchlm import models as models
    from torchlm import residuals as residuals
    from torchlm.basics.records import Iteration as Iteration
    from torchlm.basics.records import Status as Status
    from torchlm.fitting.fit import fit as fit
    from torchlm.fitting.fit_batch import fit_batch as fit_batch
    from torchlm.fitting.linear import conditioning as conditioning
    from torchlm.fitting.linear import linear_least_squares as linear_least_squares
    from torchlm.fitting.solve import solve as solve
    from torchlm.inference.conditioning import Conditioning as Conditioning
    from torchlm.ode.odeint import odeint as odeint
    from torchlm.optim.optimizers import GaussNewton as GaussNewton
    from torchlm.optim.optimizers import LevenbergMarquardt as LevenbergMarquardt
    from torchlm.optim.optimizers import Newton as Newton
    from torchlm.optim.optimizers import SteepestDescent as SteepestDescent
    from torchlm.optim.uncertainty import Uncertainty as Uncertainty
    from torchlm.problem.constraints import Constraint as Constraint
    from torchlm.results.batch_fit import BatchFit as BatchFit
    from torchlm.results.comparison import Comparison as Comparison
    from torchlm.results.comparison import compare as compare
    from torchlm.results.fit import Fit as Fit
    from torchlm.results.result import Result as Result
    from torchlm.scipy.curve_fit import curve_fit as curve_fit
    from torchlm.scipy.least_squares import least_squares as least_squares
    from torchlm.scipy.leastsq import leastsq as leastsq
    from torchlm.solver.damping import DampingRule as DampingRule
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'torchlm' has no attribute {name!r}")
        module = _import_module(f"torchlm.{_HOMES[name]}")
        globals()[name] = module if name == _HOMES[name] else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
