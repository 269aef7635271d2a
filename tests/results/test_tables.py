"""The tables, dicts and sensitivities of a fit with every kind of parameter."""

import json
import math
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchlm
from tests.support.curves import CONCENTRATION, HOURS


def polynomial(t, c, twice, held, spare):
    return c[0] + (c[1] + twice) * t + held


@pytest.fixture(scope="module")
def every_kind():
    start, tied = {"c": [1, 1], "spare": 1}, {"twice": lambda c: 2 * c[1]}
    return torchlm.fit(polynomial, torch.tensor(HOURS), CONCENTRATION, start, fixed={"held": 0}, tied=tied)


def test_the_table_has_a_row_for_each_value(every_kind):
    line, table = stats.linregress(HOURS, CONCENTRATION), every_kind.to_frame(0.9)
    assert list(table.index) == ["c[0]", "c[1]", "twice", "held", "spare"]
    assert list(table.columns) == ["value", "stderr", "low", "high"]
    half = stats.t.ppf(0.95, 7) * line.stderr
    assert_allclose(1.5 * table.loc["twice"], [line.slope, line.stderr, line.slope - half, line.slope + half])
    assert table.loc["held"].tolist() == [0] * 4 and table.loc["spare"].tolist() == [1, math.inf, -math.inf, math.inf]


def test_the_dict_is_strict_json(every_kind):
    found = json.loads(json.dumps(every_kind.to_dict(), allow_nan=False))
    assert found == every_kind.to_dict()
    assert found["params"]["c"] == every_kind.params["c"].tolist() and found["stderr"]["spare"] is None
    assert (found["model"], found["success"], found["dof"], found["p_value"]) == ("polynomial", True, 7, None)
    assert torchlm.Status[found["status"]] == every_kind.status and np.shape(found["covariance"]) == (5, 5)


def test_a_table_without_pandas_says_what_to_do(every_kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        every_kind.to_frame()


def test_the_sensitivity_of_a_tied_parameter_follows_its_tie(every_kind):
    slope = (HOURS - HOURS.mean()) / (9 * HOURS.var())
    assert_allclose(every_kind.sensitivity()[1:4], [slope / 3, 2 * slope / 3, 0 * slope], atol=1e-10)
