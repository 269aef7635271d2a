"""A whole analysis of a measured spectrum, against SciPy's answers."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm
from tests.support import data
from tests.support.curves import CONCENTRATION, HOURS, decay
from torchlm import models


def test_the_gold_doublet_from_ready_models_and_ties_with_no_start():
    energy, counts = np.loadtxt(data.path("real/au4f.csv"), delimiter=",", unpack=True)
    ties = {
        "amplitude_2": lambda amplitude_1: 0.75 * amplitude_1,
        "center_2": lambda center_1: center_1 - 3.67,
        "sigma_2": lambda sigma_1: sigma_1,
        "gamma_2": lambda gamma_1: gamma_1,
    }
    fit = torchlm.fit(models.voigt + models.voigt + models.line, energy, counts, sigma=np.sqrt(counts), tied=ties)
    names = ("center_1", "sigma_1", "gamma_1")
    assert fit.success and fit.chi_square == pytest.approx(9526.634, abs=1e-3)
    assert_allclose([fit.params[name] for name in names], [92.35594, 0.2104605, 0.1797915], rtol=5e-7)
    assert_allclose([fit.stderr[name] for name in names], [0.0014046, 0.00378, 0.00398], rtol=2e-3)
    terms = fit.components()
    assert list(terms) == ["voigt_1", "voigt_2", "line"]
    assert_allclose(sum(terms.values()), fit.predict())
    peak = fit.params["center_1"]
    assert fit.components([peak - 3.67])["voigt_2"] == pytest.approx(0.75 * fit.components([peak])["voigt_1"])
    assert "residuals are correlated" in " ".join(fit.notes)  # A line is a poor background for it.


def test_a_model_of_ones_own_is_one_component():
    fit = torchlm.fit(decay(), HOURS, CONCENTRATION, [10, 0.5])
    (name, curve), *others = fit.components(torch.tensor([1.0, 2.0])).items()
    assert (name, others) == ("decay", []) and curve.equal(fit.predict(torch.tensor([1.0, 2.0])))
