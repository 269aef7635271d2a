"""SciPy's arguments as `Settings`.

Most have a counterpart. Some name a choice that is not made here: `method` "trf", "dogbox" and "lm" are one solver, and
`jac` "2-point" and "3-point" both take the best derivatives at hand. What cannot be honoured is refused by name.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlm.basics.arrays import Kind, to_numpy
from torchlm.basics.checks import check_choice, check_number, suggestion, warn
from torchlm.basics.wording import listed
from torchlm.linear.sparse.iterative import BlockJacobi
from torchlm.linear.sparse.solvers import SparseCholesky
from torchlm.problem.losses import Loss
from torchlm.results.result import Result
from torchlm.scipy.workers import check_workers
from torchlm.solver.damping import TrustRegion
from torchlm.solver.methods import METHODS
from torchlm.solver.run import Solution
from torchlm.solver.settings import Settings
from torchlm.solver.single import IterationResult

_TR_OPTIONS = "regularize", "atol", "btol"
_HEADER = f"{'iteration':>9} {'nfev':>6} {'cost':>13} {'step norm':>10} {'gradient':>10} {'μ':>9} {'ρ':>7}"


class TooFewPoints(TypeError, ValueError):
    """SciPy raises TypeError here."""


class Translation(NamedTuple):
    settings: Settings
    verbose: int
    pattern: Any
    """`jac_sparsity`, as it came."""
    if_sparse: dict[str, Any]
    """The options that change if the Jacobian turns out to be sparse."""
    workers: Any

    def conclude(self, solution: Solution) -> None:
        if solution.warning:
            warn(solution.warning, RuntimeWarning)
        if self.verbose:
            print(f"{solution.message}\n{solution.nfev} evaluations, final cost {solution.cost:.6e}")


def warn_as_scipy(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warn(message, OptimizeWarning)


def minpack_information(solution: Solution, give: Callable[[Tensor], Any]) -> dict[str, Any]:
    """`infodict`. With P the columns `ipvt` of the identity, J P = Q R; `fjac` begins with Rᵀ, and `qtf` is Qᵀr."""
    from scipy.linalg import qr

    x, (rows, count) = solution.x, solution.jacobian.shape
    reduced = to_numpy(solution.jacobian.triangle(solution.residuals).nan_to_num(0, 0, 0))
    rotation, upper, order = qr(reduced[:, :-1], mode="economic", pivoting=True)
    factor = x.new_zeros(count, rows)
    factor[:, : len(upper)] = x.new_tensor(upper.T)
    arrays = {"fvec": solution.residuals, "fjac": factor, "qtf": x.new_tensor(rotation.T @ reduced[:, -1])}
    arrays["ipvt"] = torch.as_tensor(order, device=x.device)
    counts = {"nfev": solution.nfev, "njev": solution.njev, "jacobian": solution.jacobian.name}
    counts["compiled"] = solution.compiled
    return counts | {name: give(each) for name, each in arrays.items()}


def _positive(value: Any, name: str, count: int, kind: Kind) -> Tensor:
    values = kind.take(value, name, real=True).detach()
    if values.shape not in ((), (1,), (count,)) or not ((values > 0) & values.isfinite()).all():
        raise ValueError(
            f"{name} must be one positive number, or one for each of the {count} parameters, not {value!r}"
        )
    return values.expand(count)


def _user_loss(function: Callable[..., Any], kind: Kind) -> Loss:
    """SciPy's form: z → (ρ, ρ′, ρ″)."""

    def table(z: Tensor) -> Tensor:
        rows = kind.take(function(kind.give(z.detach().clone())), "the output of loss", real=True)
        if rows.shape != (3, len(z)):
            raise ValueError(f"loss must return shape (3, {len(z)}), for ρ, ρ′ and ρ″, not {tuple(rows.shape)}")
        return rows

    def expansion(z: Tensor, order: int) -> Tensor:
        """The derivative of an order, as a Taylor polynomial about z that autograd can follow."""
        rows, shift = table(z)[order:], z - z.detach()
        if not z.requires_grad:
            return rows[0]
        return rows[0] + shift * (rows[1] if order else rows[1] + shift * rows[2] / 2)

    return Loss(lambda z: expansion(z, 0), lambda z: expansion(z, 1))


def _observer(callback: Any, verbose: int, kind: Kind) -> Callable[[IterationResult, int], object] | None:
    if callback is None and verbose < 2:
        return None
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}")
    try:
        wants_result = callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Written in C.
        wants_result = False
    history = []

    def observe(advance: IterationResult, nfev: int) -> object:
        record, x = advance.record, kind.give(advance.x.clone())
        history.append(record)
        if verbose == 2:
            print(
                f"{_HEADER}\n" * (len(history) == 1) + f"{record.index + 1:9} {nfev:6} {record.cost:13.6e} "
                f"{record.step_norm:10.2e} {record.gradient_norm:10.2e} {record.mu:9.2e} {record.rho:7.3f}"
            )
        if not wants_result:
            return callback is not None and callback(x)
        residuals = kind.give(advance.residuals.clone())
        so_far = Result(x, record.cost, record.status, record.message, history.copy(), residuals, nfev, len(history))
        return callback(intermediate_result=so_far)

    return observe


def _set_once(options: dict[str, Any], name: str, value: Any, origin: str) -> None:
    if options.get(name) is not None:
        raise ValueError(f"{origin} and {name} say the same thing; pass one of them")
    options[name] = value


def rename_leastsq_options(options: dict[str, Any], count: int, kind: Kind) -> None:
    """The names that `curve_fit` hands to MINPACK."""
    if maxfev := options.pop("maxfev", None):
        _set_once(options, "max_nfev", int(maxfev) if isinstance(maxfev, float) else maxfev, "maxfev")
    if epsfcn := options.pop("epsfcn", None):
        error = _positive(epsfcn, "epsfcn", count, kind).clamp(min=torch.finfo(kind.dtype).eps)
        _set_once(options, "diff_step", error.sqrt(), "epsfcn")
    if (diag := options.pop("diag", None)) is not None:
        _set_once(options, "x_scale", 1 / _positive(diag, "diag", count, kind), "diag")


def _read_tr_options(options: dict[str, Any]) -> bool:
    """Whether they ask for more digits of a step than the sparse conjugate gradients give."""
    given = dict(options.pop("tr_options", {}))
    for name in given.keys() - _TR_OPTIONS:
        raise TypeError(
            f"tr_options cannot have {name!r}{suggestion(name, _TR_OPTIONS)}: steps are not solved by LSMR here, so "
            f"only {listed(_TR_OPTIONS)} have a meaning; leave it out"
        )
    if "regularize" in given:  # Nielsen's rule damps every step, and a trust region only those that leave it.
        _set_once(options, "damping", "nielsen" if given.pop("regularize") else "trust_region", "regularize")
    tolerances = [check_number(f"tr_options[{name!r}]", value) for name, value in given.items()]
    if (needs_factor := min(tolerances, default=1) < BlockJacobi.step_tolerance) and "solver" in options:
        raise ValueError("atol and btol in tr_options choose the solver; leave out them or solver")
    return needs_factor


def translate(caller: Callable[..., Any], given: dict[str, Any], jac: Any, count: int, kind: Kind) -> Translation:
    """`given` holds SciPy's options and ours, with None for the defaults."""
    options = {name: value for name, value in given.items() if value is not None}
    needs_factor = _read_tr_options(options)
    workers = check_workers(options.pop("workers", None))
    if (factor := options.pop("factor", None)) is not None:
        _set_once(options, "damping", TrustRegion(check_number("factor", factor, positive=True)), "factor")
    check_choice("method", method := options.get("method", "lm"), ("trf", "dogbox", *METHODS))
    options["method"] = method if method in METHODS else "lm"
    if isinstance(options.get("max_nfev"), float) and options["max_nfev"].is_integer():
        options["max_nfev"] = int(options["max_nfev"])
    if isinstance(x_scale := options.pop("x_scale", "jac"), str):
        check_choice("x_scale", x_scale, ("jac",))
    elif options["method"] != "lm":
        raise ValueError(f"x_scale shapes the damping, which method={method!r} does not have; leave it out")
    else:
        _set_once(options, "scaling", 1 / _positive(x_scale, "x_scale", count, kind), "x_scale")
    # A trust region factors several times for each trial, which is what a sparse problem spends its time on.
    if_sparse = {"damping": "auto"} if options["method"] == "lm" and "damping" not in options else {}
    if (tr_solver := options.pop("tr_solver", None)) is not None:
        check_choice("tr_solver", tr_solver, ("exact", "lsmr"))
        _set_once(options, "solver", "qr" if tr_solver == "exact" else "auto" if needs_factor else "cg", "tr_solver")
        if_sparse["solver"] = "auto"
    if needs_factor:
        if_sparse["solver"] = SparseCholesky.name
    if callable(options.get("loss")):
        options["loss"] = _user_loss(options["loss"], kind)
    shares = None
    if (diff_step := options.pop("diff_step", None)) is not None:
        shares = _positive(diff_step, "diff_step", count, kind).tolist()
    if not callable(jac) and jac is not None:
        check_choice("jac", jac, ("2-point", "3-point", "cs"))
    if shares and (callable(jac) or jac == "cs"):
        raise ValueError("diff_step is the step of central differences, which this jac replaces; leave it out")
    if shares or callable(jac):
        _set_once(options, "jacobian", "central" if shares else None, "diff_step" if shares else "jac")
    if (verbose := options.pop("verbose", 0)) not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    observer = _observer(options.pop("callback", None), verbose, kind)
    pattern = options.pop("jac_sparsity", None)
    settings = replace(Settings.of(caller, options, kind.device), observer=observer, shares=shares)
    return Translation(settings, verbose, pattern, if_sparse, workers)
