"""The terms of which ready models are made."""

from torchlm.models.terms import kinetics, peaks, responses
from torchlm.models.terms.term import Term

_STORED = {
    "decay": kinetics.DECAY,
    "growth": kinetics.GROWTH,
    "oral_dose": kinetics.ORAL_DOSE,
    "damped_sine": kinetics.DAMPED_SINE,
    "gaussian": peaks.GAUSSIAN,
    "lorentzian": peaks.LORENTZIAN,
    "pseudo_voigt": peaks.PSEUDO_VOIGT,
    "spot": peaks.SPOT,
    "power_law": responses.POWER_LAW,
    "logistic": responses.LOGISTIC,
    "dose_response": responses.DOSE_RESPONSE,
    "michaelis_menten": responses.MICHAELIS_MENTEN,
}
"""Each term under its name in a pickle, which must never change."""


def stored(term: Term) -> tuple[str, tuple[str, ...]]:
    return next((name for name, each in _STORED.items() if each == term), "polynomial"), term.names


def restored(kind: str, names: tuple[str, ...]) -> Term:
    return responses.polynomial_term(*names) if kind == "polynomial" else _STORED[kind]
