"""Ready models, which guess their own start in `fit` and `fit_batch`. Add them with `+`.

| Model | Formula |
|---|---|
| `exponential_decay` | amplitude·exp(−rate·x) |
| `exponential_growth` | amplitude·exp(rate·x) |
| `two_exponentials` | amplitude_1·exp(−rate_1·x) + amplitude_2·exp(−rate_2·x), the faster first |
| `power_law` | amplitude·x^exponent |
| `gaussian` | amplitude·exp(−(x − center)²/(2·sigma²)) |
| `lorentzian` | amplitude/(1 + ((x − center)/half_width)²) |
| `pseudo_voigt` | fraction·Lorentzian + (1 − fraction)·Gaussian, of one amplitude, center and half_width |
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

from torchlm.models.model import Model
from torchlm.models.terms import kinetics as _kinetics
from torchlm.models.terms import peaks as _peaks
from torchlm.models.terms import responses as _responses
from torchlm.solver.options import check_count as _check_count

__all__ = [
    "Model",
    "constant",
    "damped_sine",
    "dose_response",
    "exponential_decay",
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
    "two_exponentials",
]

_OFFSET = _responses.polynomial_term("offset")

constant = Model("constant", (_OFFSET,))
line = Model("line", (_responses.polynomial_term("intercept", "slope"),))
exponential_decay = Model("exponential_decay", (_kinetics.DECAY,))
exponential_growth = Model("exponential_growth", (_kinetics.GROWTH,))
two_exponentials = Model("two_exponentials", (_kinetics.DECAY, _kinetics.DECAY))
oral_dose = Model("oral_dose", (_kinetics.ORAL_DOSE,))
damped_sine = Model("damped_sine", (_kinetics.DAMPED_SINE,))
gaussian = Model("gaussian", (_peaks.GAUSSIAN,))
lorentzian = Model("lorentzian", (_peaks.LORENTZIAN,))
pseudo_voigt = Model("pseudo_voigt", (_peaks.PSEUDO_VOIGT,))
gaussian_2d = Model("gaussian_2d", (_peaks.SPOT, _OFFSET))
power_law = Model("power_law", (_responses.POWER_LAW,))
logistic = Model("logistic", (_responses.LOGISTIC,))
dose_response = Model("dose_response", (_responses.DOSE_RESPONSE,))
michaelis_menten = Model("michaelis_menten", (_responses.MICHAELIS_MENTEN,))


def polynomial(degree: int) -> Model:
    """c0 + c1·x + … up to the power `degree`.

    Raises:
        ValueError: If the degree is not a whole number of at least 0.

    >>> polynomial(2)([0, 1, 2], c0=1, c1=0, c2=3).tolist()
    [1.0, 4.0, 13.0]
    """
    names = (f"c{power}" for power in range(_check_count("degree", degree, least=0) + 1))
    return Model(f"polynomial({degree})", (_responses.polynomial_term(*names),))
