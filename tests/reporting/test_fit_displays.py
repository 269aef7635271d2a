"""The report and the plots of a fit."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose

import torchlm
from tests.support.curves import CONCENTRATION, HOURS, both_libraries, decay, noisy_decay, values
from torchlm.reporting.summary import to_its_error


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def test_the_report_has_the_numbers_and_fits_a_terminal():
    text = str(torchlm.fit(decay(np), HOURS, CONCENTRATION, [10, 0.5]))
    for piece in ("decay", "9 points", "20.2413", "0.2905", "0.24197", "χ² = 1.065887", "7 degrees", "central"):
        assert piece in text
    assert max(map(len, text.splitlines())) <= 100


def test_the_notebook_display_is_well_formed_and_escaped():
    html = torchlm.fit(lambda t, **p: p["<a>"] * t + p["b&"], *noisy_decay(), {"<a>": 1}, fixed={"b&": 4})._repr_html_()
    rows = [[cell.text for cell in row] for row in ElementTree.fromstring(html).iter("tr")]
    assert (rows[1][0], rows[2]) == ("<a>", ["b&", "4", None, None, "fixed"])


def test_a_value_is_shown_down_to_its_error():
    assert to_its_error(1234567.891234, 0.002) == "1234567.8912"


def test_a_barely_determined_combination_is_named():
    x = 1000 + np.linspace(0, 1, 10)
    text = str(torchlm.fit(lambda x, offset, slope: offset + slope * x, x, 1 + 0.1 * np.cos(9 * x), [0, 0]))
    assert "offset and slope are barely determined" in text


@both_libraries
def test_the_plot_has_the_data_the_curve_the_band_and_the_residuals(lib):
    fit = torchlm.fit(decay(lib), HOURS, pd.Series(CONCENTRATION, name="mg/L"), [10, 0.5])
    upper, lower = drawn(fit.plot("prediction"))
    points, curve = (line.get_xydata().T for line in upper.lines)
    assert_allclose(points, [HOURS, CONCENTRATION])
    assert_allclose(curve[1], decay(np)(curve[0], *values(fit)))
    assert upper.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(fit.predict(0.25, "prediction")[2])
    assert_allclose(lower.lines[0].get_ydata(), -fit.residuals)
    assert (len(curve[0]) > 100, lower.get_xlabel(), upper.get_ylabel()) == (True, "t", "mg/L")
    assert [len(panel.lines[0].get_xdata()) for panel in drawn(fit.plot_history())] == [len(fit.history)] * 3


def test_a_model_that_reads_other_points_is_drawn_at_the_data():
    t, y = noisy_decay()
    fit = torchlm.fit(lambda t, a, b: (a * torch.exp(-b * t)).cumsum(0), t, y.cumsum(), [1, 1], sigma=1 + t)
    assert_allclose(drawn(fit.plot())[0].lines[1].get_ydata(), fit.predict())


def test_several_predictors_complex_data_and_a_failure():
    t, y = noisy_decay()
    plane = torchlm.fit(lambda x, a, b: a * x[0] + b * x[1], (t, np.cos(t)), y, [1, 1])
    assert drawn(plane.plot())[1].get_xlabel() == "fitted y"
    w = np.logspace(-2, 2, 20)
    upper, lower = drawn(torchlm.fit(lambda w, r: r / (1 + 1j * w), w, 2 / (1 + 1.1j * w), [1]).plot())
    assert (len(upper.lines), lower.get_xscale()) == (4, "log")
    assert "failed" in drawn(torchlm.fit(decay(), t, y, [1, 1], max_iter=1).plot(None))[0].get_title()
