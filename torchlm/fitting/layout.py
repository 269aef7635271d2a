"""What a pickled `Fit` holds of its problem: plain data, from which the estimate is made again."""

from dataclasses import fields
from typing import Any

from torchlm.fitting.estimate import Estimate
from torchlm.fitting.settings import Settings
from torchlm.inference.ladder import Idle
from torchlm.problem.bounds import Bounds
from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.names import ByKeyword
from torchlm.problem.noise import Correlated, Noise, Poisson, Relative
from torchlm.problem.prior import Prior
from torchlm.problem.space import Space
from torchlm.solver.options import Options

_NOISES: dict[str, type[Noise]] = {
    "gaussian": Noise,
    "relative": Relative,
    "poisson": Poisson,
    "correlated": Correlated,
}


def save(estimate: Estimate) -> dict[str, Any]:
    model, data, space = estimate.curve.model, estimate.curve.data, estimate.curve.space
    function, keywords = vars(model.function).values() if type(model.function) is ByKeyword else (model.function, ())
    kind = next(name for name, cls in _NOISES.items() if type(data.noise) is cls)
    return {
        "model": function,
        "keywords": list(keywords),
        "prefers_numpy": model.is_numpy or model.bilingual,
        "x": data.x,
        "noise": (kind, {each.name: getattr(data.noise, each.name) for each in fields(data.noise)}),
        "kept": data.kept,
        "shapes": space.shapes,
        "fixed": space.fixed,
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
    space = Space(saved["shapes"], saved["fixed"], x, bounds and Bounds(*bounds), prior and Prior(*prior))
    data, options = Data(saved["x"], _NOISES[kind](**noise), saved["kept"]), Options(**saved["options"])
    curve = Curve.of(function, data, space, options.robust_loss, saved["prefers_numpy"], options.jacobian)
    idle = {j: Idle(why) for j, why in saved["idle"].items()}
    return Estimate(curve.detached(), Settings(options, saved["method"]), x, idle, saved["absolute_sigma"], None)
