"""Reads the pickles of earlier formats.

Those of format 1 name classes by the modules that they were written in, and hold the attributes of private ones.
`FormerModules` serves the names in `_FORMER` whose module is gone: a public class as itself, and anything else as an
inert stand-in, from which `upgrade` takes what the next format needs. Later formats name only public classes, by their
public names, so that files may move. A module that exists hides its row here, so give these paths no other use.
"""

import dis
import inspect
from enum import Enum
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FORMER = {  # "_" stands for all the private functions.
    "analysis.conditioning": "Conditioning",
    "analysis.covariance": "Information Spectrum",
    "analysis.plateau": "Idle",
    "core.bounds": "Bounds",
    "core.damping": "DampingRule DampingState",
    "core.losses": "Loss _",
    "core.options": "Options",
    "core.problem": "Penalty",
    "core.records": "Iteration Status",
    "core.state": "State Stream",
    "derivatives.explicit": "Context",
    "fitting.arrays": "Kind",
    "fitting.batch.result": "BatchFit",
    "fitting.curve": "Curve",
    "fitting.data": "Data",
    "fitting.driver": "Settings",
    "fitting.fit_result": "Fit",
    "fitting.inference": "Inference",
    "fitting.model": "Model",
    "fitting.names": "_ByKeyword",
    "fitting.parameters": "Parameters",
    "fitting.result": "Result",
    "fitting.search.verdict": "Minimum",
    "models.kinetics": "_",
    "models.model": "Model",
    "models.peaks": "_",
    "models.responses": "_",
    "models.term": "Term",
    "optim.checkpoint": "Memory",
    "optim.optimizers": "GaussNewton LevenbergMarquardt Newton SteepestDescent",
}
_TUPLES = ("Bounds", "Context", "DampingState", "Kind", "Memory", "Minimum", "Penalty", "Stream")


def _stand_in(module: str, name: str) -> Any:
    names, caller = _FORMER.get(module, "").split(), (frame := inspect.currentframe()) and frame.f_back
    is_import = caller and dis.opname[caller.f_code.co_code[caller.f_lasti]] == "IMPORT_FROM"
    if is_import or name.startswith("__") or not (name in names or name[:1] in names):
        raise AttributeError(f"torchlm.{module} is gone; the public names are in torchlm itself")
    home = import_module("torchlm.models" if module.startswith("models.") else "torchlm")
    if name in home.__all__:
        return getattr(home, name)
    if name == "Idle":
        return Enum("Idle", {"UNUSED": "unused", "FLAT": "flat", "PLATEAU": "plateau"})
    if name in _TUPLES:
        return type(name, (tuple,), {"__new__": lambda cls, *fields: tuple.__new__(cls, fields)})
    return type(name, (), {})


class FormerModules:
    """The last entry of `sys.meta_path`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_former = any(f"torchlm.{each}.".startswith(f"{name}.") for each in _FORMER)
        return ModuleSpec(name, self, is_package=True) if is_former else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_stand_in, module.__name__.removeprefix("torchlm."))


def upgrade(name: str, state: dict[str, Any], version: int) -> dict[str, Any]:
    """The layout of a public class in the format after `version`. Those not named here have not changed."""
    steps = {(1, "Fit"): _fit, (1, "Model"): _model, (1, "optimizer"): _optimizer}
    steps |= {(2, "Fit"): _fit_of_format_2, (3, "Fit"): _fit_of_format_3}
    return steps.get((version, name), dict)(state)


def _fit_of_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """It has no constraints, and its noise is as it was given."""
    added = {"constraints": None, "noise_model": (None, None, True, None, None)}
    return state | {"estimate": added | state["estimate"]}


def _fit_of_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """It has the user's functions themselves, and no numbers: those are computed again, from the model."""
    estimate = {"sigma_x": None, "groups": None, "ties": None, "is_plain": False} | state["estimate"]
    ties, names = estimate["ties"] or ({}, list(estimate["shapes"]))
    estimate |= {"model": {"value": (estimate["model"], {})}, "ties": {"value": ties}, "names": list(names)}
    return state | {"estimate": estimate | {"numbers": None, "cost": state["attributes"]["cost"]}}


def _model(state: dict[str, Any]) -> dict[str, Any]:
    terms = [(term.function.__name__.lstrip("_"), term.names) for term in state["_terms"]]
    return {"label": state["_label"], "terms": terms}


def _optimizer(state: dict[str, Any]) -> dict[str, Any]:
    options, (run, moving, last) = vars(state.pop("_options")), state.pop("_memory")
    stream = ("floor", "allowed", "steps", "window", "levels", "shares", "last_level")
    run = vars(run) | {
        "damping": run.damping and dict(zip(("mu", "nu", "radius"), run.damping, strict=True)),
        "stream": run.stream and dict(zip(stream, run.stream, strict=True)),
    }
    return state | {"torchlm": {"options": options, "state": run, "moving": moving, "last": last and vars(last)}}


def _fit(state: dict[str, Any]) -> dict[str, Any]:
    inference = state["_inference"]
    curve, (tensors, device) = inference.curve, state["_kind"]
    data, parameters, function = curve.data, curve.parameters, curve.model.function
    by_keyword = type(function).__name__ == "_ByKeyword"
    kind = "poisson" if data.poisson else "relative" if data.relative else "gaussian"
    noise = {"y": data.y, "present": data.used, "stated": data.sigma is not None or data.covariance is not None}
    if data.covariance is not None:
        kind, noise["covariance"] = "correlated", data.covariance
    elif data.sigma is not None or data.relative:
        noise["scale"] = (data.y.abs() if data.relative else data.sigma).reciprocal()
    elif data.weights is not None:
        noise["scale"] = data.weights.sqrt()
    estimate = {
        "model": function.model if by_keyword else function,
        "keywords": list(function.keywords) if by_keyword else [],
        "prefers_numpy": curve.model.library == "numpy" or curve.model.bilingual,
        "x": data.x,
        "noise": (kind, noise),
        "kept": data.kept,
        "shapes": dict.fromkeys(parameters.names, ()),
        "fixed": parameters.fixed,
        "bounds": parameters.bounds and tuple(parameters.bounds),
        "prior": parameters.penalty and tuple(parameters.penalty),
        "options": vars(curve.settings.options),
        "method": curve.settings.method,
        "solution": inference.x,
        "idle": {j: why.value for j, why in inference.idle.items()},
        "absolute_sigma": inference.known_noise,
    }
    attributes = {name: value for name, value in state.items() if not name.startswith("_")}
    attributes["minima"] = [tuple(each) for each in state["minima"]]
    shown = {"tensors": tensors, "device": device, "labels": state["_labels"], "values": list(state["_values"])}
    return {"attributes": attributes, "estimate": estimate, **shown}
