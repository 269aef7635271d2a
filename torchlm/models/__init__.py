"""Ready models, which guess their own start in `fit` and `fit_batch`. Combine them with `+`, `*` and `sum`.

| Model | Formula |
|---|---|
| `exponential_decay` | amplitude·exp(−rate·x) |
| `exponential_growth` | amplitude·exp(rate·x) |
| `two_exponentials` | amplitude_1·exp(−rate_1·x) + amplitude_2·exp(−rate_2·x), the faster first |
| `power_law` | amplitude·x^exponent |
| `gaussian` | amplitude·exp(−(x − center)²/(2·sigma²)) |
| `lorentzian` | amplitude/(1 + ((x − center)/half_width)²) |
| `pseudo_voigt` | fraction·Lorentzian + (1 − fraction)·Gaussian, of one amplitude, center and half_width |
| `voigt` | A Gaussian of `sigma` convolved with a Lorentzian of half width `gamma`, of height `amplitude` |
| `skewed_gaussian` | amplitude·exp(−z²/2)·(1 + erf(skew·z/√2)), with z = (x − center)/sigma |
| `exponential_gaussian` | `gaussian` convolved with the tail rate·exp(−rate·x), which has the area 1 |
| `doniach` | amplitude·cos(πα/2 + (1 − α)·atan u)/(1 + u²)^((1 − α)/2); u = (x − center)/half_width, α = asymmetry |
| `gaussian_2d` | amplitude·exp(−((x − center_x)² + (y − center_y)²)/(2·sigma²)) + offset, at x = (x, y) |
| `logistic` | amplitude/(1 + exp(−rate·(x − center))) |
| `dose_response` | bottom + (top − bottom)/(1 + (ec50/x)^hill) |
| `michaelis_menten` | vmax·x/(km + x) |
| `oral_dose` | amplitude·kₐ/(kₐ − kₑ)·(exp(−kₑx) − exp(−kₐx)), with kₐ = absorption and kₑ = elimination |
| `damped_sine` | amplitude·exp(−rate·x)·sin(2π·frequency·x + phase) |
| `constant`, `line`, `polynomial(n)` | offset; intercept + slope·x; c0 + c1·x + … + cn·xⁿ |

>>> import torch, torchlm
>>> x = torch.linspace(400, 700, 60, dtype=torch.float64)
>>> y = gaussian(x, amplitude=3, center=520, sigma=12) + 0.5
>>> round(float(torchlm.fit(gaussian + constant, x, y).params["center"]), 6)
520.0
"""

from torchlm.basics.checks import check_count as _check_count
from torchlm.models.model import Model
from torchlm.models.terms import kinetics as _kinetics
from torchlm.models.terms import line_shapes as _line_shapes
from torchlm.models.terms import peaks as _peaks
from torchlm.models.terms import responses as _responses

__all__ = [
    "Model",
    "constant",
    "damped_sine",
    "doniach",
    "dose_response",
    "exponential_decay",
    "exponential_gaussian",
    "exponential_growth",
    "gaussian",
    "gaussian_2d",
    "line",
    "logistic",
    "lorentzian",
    "michaelis_menten",
    "oral_dose",
    "polynomial",
    "power_law",
    "pseudo_voigt",
    "skewed_gaussian",
    "two_exponentials",
    "voigt",
]

_OFFSET = _responses.polynomial_term("offset")

constant = Model._of("constant", (_OFFSET,))
line = Model._of("line", (_responses.polynomial_term("intercept", "slope"),))
exponential_decay = Model._of("exponential_decay", (_kinetics.DECAY,))
exponential_growth = Model._of("exponential_growth", (_kinetics.GROWTH,))
two_exponentials = Model._of("two_exponentials", (_kinetics.DECAY, _kinetics.DECAY))
oral_dose = Model._of("oral_dose", (_kinetics.ORAL_DOSE,))
damped_sine = Model._of("damped_sine", (_kinetics.DAMPED_SINE,))
gaussian = Model._of("gaussian", (_peaks.GAUSSIAN,))
lorentzian = Model._of("lorentzian", (_peaks.LORENTZIAN,))
pseudo_voigt = Model._of("pseudo_voigt", (_peaks.PSEUDO_VOIGT,))
voigt = Model._of("voigt", (_line_shapes.VOIGT,))
skewed_gaussian = Model._of("skewed_gaussian", (_line_shapes.SKEWED_GAUSSIAN,))
exponential_gaussian = Model._of("exponential_gaussian", (_line_shapes.EXPONENTIAL_GAUSSIAN,))
doniach = Model._of("doniach", (_line_shapes.DONIACH,))
gaussian_2d = Model._of("gaussian_2d", (_peaks.SPOT, _OFFSET))
power_law = Model._of("power_law", (_responses.POWER_LAW,))
logistic = Model._of("logistic", (_responses.LOGISTIC,))
dose_response = Model._of("dose_response", (_responses.DOSE_RESPONSE,))
michaelis_menten = Model._of("michaelis_menten", (_responses.MICHAELIS_MENTEN,))


def polynomial(degree: int) -> Model:
    """c0 + c1·x + … up to the power `degree`.

    Raises:
        ValueError: If the degree is not a whole number of at least 0.

    >>> polynomial(2)([0, 1, 2], c0=1, c1=0, c2=3).tolist()
    [1.0, 4.0, 13.0]
    """
    names = (f"c{power}" for power in range(_check_count("degree", degree, least=0) + 1))
    return Model._of(f"polynomial({degree})", (_responses.polynomial_term(*names),))
