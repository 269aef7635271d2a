"""What a pickled `Fit` holds of its problem: plain data, from which the estimate is made again without the model."""

import math
from dataclasses import fields, replace
from typing import Any

from torchlm.basics.kept import Kept
from torchlm.inference.linearized import Linearized
from torchlm.inference.restriction import Standing
from torchlm.problem.bounds import Bounds
from torchlm.problem.data import Data
from torchlm.problem.groups import Grouping
from torchlm.problem.noise import Correlated, Noise, Poisson, Relative, SplitNoise
from torchlm.problem.prior import Prior
from torchlm.problem.space import Space
from torchlm.problem.variance import NoiseModel
from torchlm.results.estimate import Estimate
from torchlm.results.kept_curve import KeptCurve, changed
from torchlm.solver.options import Options
from torchlm.solver.review.scan import Idle
from torchlm.solver.settings import Settings

_NOISES: dict[str, type[Noise]] = {
    "gaussian": Noise,
    "relative": Relative,
    "split": SplitNoise,
    "poisson": Poisson,
    "correlated": Correlated,
}


def save(estimate: Estimate) -> dict[str, Any]:
    kept, data, space, options = estimate.kept, estimate.data, estimate.space, estimate.settings.options
    kind = next(name for name, cls in _NOISES.items() if type(data.noise) is cls)
    if not isinstance(options.damping, str):  # Any rule leads a refit to the same minimum.
        options = replace(options, damping="trust_region")
    return {
        "model": kept.model.saved(),
        "keywords": kept.keywords,
        "prefers_numpy": kept.prefers_numpy,
        "is_plain": kept.is_plain,
        "x": data.x,
        "noise": (kind, {each.name: getattr(data.noise, each.name) for each in fields(data.noise)}),
        "kept": data.kept,
        "sigma_x": data.sigma_x,
        "groups": space.groups and (space.groups.labels, data.index, sorted(space.per_group)),
        "names": kept.names,
        "shapes": space.shapes,
        "fixed": space.fixed,
        "ties": kept.ties.saved(),
        "bounds": space.bounds and tuple(space.bounds),
        "prior": space.prior and tuple(space.prior),
        "options": vars(options),
        "method": estimate.settings.method,
        "solution": estimate.x,
        "idle": {j: why.value for j, why in estimate.idle.items()},
        "absolute_sigma": estimate.known_noise,
        "noise_model": estimate.noise_model.saved(),
        "constraints": kept.constraints and (kept.constraints.saved(), estimate.standing and estimate.standing.saved()),
        "numbers": (estimate.linearized._asdict() | {"standing": None}, estimate.values, estimate.errors),
    }


def load(saved: dict[str, Any]) -> Estimate:
    (kind, noise), bounds, prior, x = saved["noise"], saved["bounds"], saved["prior"], saved["solution"]
    space = Space(saved["shapes"], saved["fixed"], x, bounds and Bounds(*bounds), prior and Prior(*prior))
    data = Data(saved["x"], _NOISES[kind](**noise), saved["kept"], sigma_x=saved["sigma_x"])
    if saved["groups"]:
        labels, index, per_group = saved["groups"]
        space = replace(space, groups=Grouping(labels), per_group=frozenset(per_group))
        data = replace(data, index=index)
    settings = Settings(Options(**saved["options"]), saved["method"])
    model, ties = Kept.loaded(saved["model"]), Kept.loaded(saved["ties"], "the functions in tied=")
    rules, standing = saved["constraints"] or (None, None)
    kept = KeptCurve(
        data,
        space,
        saved["names"],
        model,
        saved["keywords"],
        ties,
        saved["prefers_numpy"],
        settings.options,
        saved["is_plain"],
        rules and Kept.loaded(rules, "the constraints"),
    )
    noise_model = NoiseModel.loaded(saved["noise_model"])
    rest = {j: Idle(why) for j, why in saved["idle"].items()}, saved["absolute_sigma"], noise_model
    if saved["numbers"] is None:
        linearized = Linearized.of(kept.curve, settings.derivatives, x, None)
        size = data.noise.whiten(data.y).abs().square().sum().item()
        if abs(math.sqrt(linearized.cost) - math.sqrt(saved["cost"])) > 1e-4 * math.sqrt(size + saved["cost"]):
            raise changed()
        return Estimate(kept, settings, linearized, *rest)
    numbers, values, errors = saved["numbers"]
    estimate = Estimate(
        kept, settings, Linearized(**numbers | {"standing": standing and Standing.loaded(standing)}), *rest
    )
    vars(estimate).update(values=values, errors=errors)  # Those of tied parameters would need the user's functions.
    return estimate
