import math

import numpy as np
import pytest
import torch

from torchlm.problem.curve import Curve
from torchlm.problem.data import Data
from torchlm.problem.noise import Noise
from torchlm.problem.space import Space
from torchlm.starts.exploration import Exploration

X = torch.linspace(0.5, 10, 40, dtype=torch.float64)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (lambda x, a, k, b: a * torch.exp(-k * x) + b, [0, 2]),
        (lambda x, a, b, c: a * (x + b) / (x + c), [0]),  # a and b are linear alone, but not together.
        (lambda x, a, b, c: (a + b * x) / (1 + c * x), [0, 1]),
        (lambda x, a, b, c: a.abs() * x + b**2 + c**3 / x, []),
        (lambda x, a, b, c: a + b * (x - c).clamp(min=0), [0, 1]),
        (lambda x, a, w, p: a * torch.sin(w * x + p), [0]),
        (lambda x, a, b, unused: a * x + b, [0, 1]),
    ],
)
def test_linear_parameters_are_found_from_values_alone(model, linear, unit):
    space = Space(dict.fromkeys("abc", ()), {}, X.new_full((3,), math.nan))
    curve = Curve.of(model, Data(X * unit, Noise(X.sin())), space, None, False, "auto")
    exploration = Exploration(curve, np.random.default_rng(0), None)
    exploration.run([], starts=1, guessed=False)
    assert exploration.landscape.linear == linear
