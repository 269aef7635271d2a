"""Reads the pickles of format 1, which hold the attributes of private classes under private module names.

Those modules are gone. `FormerModules` imports them as empty ones whose classes and functions are inert stand-ins, and
`upgrade` takes from the stand-ins what today's layouts need.
"""

import sys
from enum import Enum
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FORMER = tuple(
    f"torchlm.{name}."
    for name in """core analysis derivatives optim.checkpoint fitting.arrays fitting.curve fitting.data fitting.driver
    fitting.inference fitting.model fitting.names fitting.parameters fitting.search models.term models.kinetics
    models.peaks models.responses""".split()  # noqa: SIM905
)
_PUBLIC = ("Conditioning", "Iteration", "Status")
_TUPLES = ("Bounds", "Context", "DampingState", "Kind", "Memory", "Minimum", "Penalty", "Stream")


def _stand_in(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    if name in _PUBLIC:
        return getattr(sys.modules["torchlm"], name)
    if name == "Idle":
        return Enum("Idle", {"UNUSED": "unused", "FLAT": "flat", "PLATEAU": "plateau"})
    if name in _TUPLES:
        return type(name, (tuple,), {"__new__": lambda cls, *fields: tuple.__new__(cls, fields)})
    return type(name, (), {})


class FormerModules:
    """An entry of `sys.meta_path`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if f"{name}.".startswith(_FORMER) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _stand_in


def upgrade(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """Today's layout of a public class. Those not named here have kept their attributes."""
    return {"Fit": _fit, "Model": _model, "optimizer": _optimizer}.get(name, dict)(state)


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
