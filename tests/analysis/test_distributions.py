import math

import pytest
import scipy.stats

from torchlm.analysis.distributions import critical_value


@pytest.mark.parametrize("dof", [1, 2, 3, 7, 30, 500, 2999, 3000, 10**6, math.inf])
def test_critical_values_are_students(dof):
    for level in (1e-3, 0.5, 0.6827, 0.95, 0.999, 1 - 1e-9):
        assert critical_value(level, dof) == pytest.approx(scipy.stats.t.isf((1 - level) / 2, dof), rel=1e-8)
