"""What a pickled `Fit` holds of its problem: plain data, from which the estimate is made again."""

from dataclasses import fields, replace
from typing import Any

from torchlm.fitting.estimate import Estimate
from torchlm.fitting.settings import Settings
from torchlm.inference.ladder import Idle
from torchlm.problem.bounds import Bounds
from torchlm.problem.data import Data
from torchlm.problem.grouped import GroupedCurve
from torchlm.problem.groups import Grouping
from torchlm.problem.names import ByKeyword
from torchlm.problem.noise import Correlated, Noise, Poisson, Relative, SplitNoise
from torchlm.problem.prior import Prior
from torchlm.problem.space import Space
from torchlm.problem.ties import Tied, Ties
from torchlm.solver.options import Options

_NOISES: dict[str, type[Noise]] = {
    "gaussian": Noise,
    "relative": Relative,
    "split": SplitNoise,
    "poisson": Poisson,
    "correlated": Correlated,
}


def save(estimate: Estimate) -> dict[str, Any]:
    model, data, space = estimate.curve.model, estimate.curve.data, estimate.curve.space
    function = model.function.model if type(model.function) is Tied else model.function
    function, keywords = vars(function).values() if type(function) is ByKeyword else (function, ())
    kind = next(name for name, cls in _NOISES.items() if type(data.noise) is cls)
    return {
        "model": function,
        "keywords": list(keywords),
        "prefers_numpy": model.is_numpy or model.bilingual,
        "x": data.x,
        "noise": (kind, {each.name: getattr(data.noise, each.name) for each in fields(data.noise)}),
        "kept": data.kept,
        "sigma_x": data.sigma_x,
        "groups": space.groups and (space.groups.labels, data.index, sorted(space.per_group)),
        "shapes": space.shapes,
        "fixed": space.fixed,
        "ties": space.ties and (space.ties.functions, space.ties.names),
        "bounds": space.bounds and tuple(space.bounds),
        "prior": space.prior and tuple(space.prior),
        "options": vars(estimate.settings.options),
        "method": estimate.settings.method,
        "solution": estimate.x,
        "idle": {j: why.value for j, why in estimate.idle.items()},
        "absolute_sigma": estimate.known_noise,
    }


def load(saved: dict[str, Any]) -> Estimate:
    (kind, noise), bounds, prior, x = saved["noise"], saved["bounds"], saved["prior"], saved["solution"]
    function = ByKeyword(saved["model"], saved["keywords"]) if saved["keywords"] else saved["model"]
    ties = Ties.of(*saved["ties"]) if saved.get("ties") else None
    function = function if ties is None else Tied(function, ties)
    space = Space(saved["shapes"], saved["fixed"], x, bounds and Bounds(*bounds), prior and Prior(*prior), ties)
    data, options = Data(saved["x"], _NOISES[kind](**noise), saved["kept"]), Options(**saved["options"])
    data = replace(data, sigma_x=saved.get("sigma_x"))
    if saved.get("groups"):
        labels, index, per_group = saved["groups"]
        space, data = (
            replace(space, groups=Grouping(labels), per_group=frozenset(per_group)),
            replace(data, index=index),
        )
    curve = GroupedCurve.of(function, data, space, options.robust_loss, saved["prefers_numpy"], options.jacobian)
    idle = {j: Idle(why) for j, why in saved["idle"].items()}
    return Estimate(curve.detached(), Settings(options, saved["method"]), x, idle, saved["absolute_sigma"], None)
