"""For the tests of `odeint` that hold in machine code and in Python."""

import pytest
import torch

from tests.support.kinetics import in_python

either = pytest.mark.parametrize("wrap", [lambda func: func, in_python], ids=["compiled", "in Python"])


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)
