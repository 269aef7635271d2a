"""The terms of which ready models are made."""

from torchlm.models.terms import kinetics, line_shapes, peaks, responses
from torchlm.models.terms.term import Term

_STORED = {
    "decay": kinetics.DECAY,
    "growth": kinetics.GROWTH,
    "oral_dose": kinetics.ORAL_DOSE,
    "damped_sine": kinetics.DAMPED_SINE,
    "gaussian": peaks.GAUSSIAN,
    "lorentzian": peaks.LORENTZIAN,
    "pseudo_voigt": peaks.PSEUDO_VOIGT,
    "voigt": line_shapes.VOIGT,
    "skewed_gaussian": line_shapes.SKEWED_GAUSSIAN,
    "exponential_gaussian": line_shapes.EXPONENTIAL_GAUSSIAN,
    "doniach": line_shapes.DONIACH,
    "spot": peaks.SPOT,
    "power_law": responses.POWER_LAW,
    "logistic": responses.LOGISTIC,
    "dose_response": responses.DOSE_RESPONSE,
    "michaelis_menten": responses.MICHAELIS_MENTEN,
}
"""Each term under its name in a pickle, which must never change."""
_LABELS = {
    "decay": "exponential_decay",
    "growth": "exponential_growth",
    "spot": "gaussian_2d",
    "offset": "constant",
    "intercept": "line",
}


def stored(term: Term) -> tuple[str, tuple[str, ...]]:
    return next((name for name, each in _STORED.items() if each == term), "polynomial"), term.names


def label_of(term: Term) -> str:
    """The name of the ready model that is this term."""
    kind, names = stored(term)
    return _LABELS.get(names[0] if kind == "polynomial" else kind, kind)


def restored(kind: str, names: tuple[str, ...]) -> Term:
    return responses.polynomial_term(*names) if kind == "polynomial" else _STORED[kind]
