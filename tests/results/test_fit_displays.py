"""The report and the plots of a fit."""

import io
from contextlib import redirect_stdout
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import odeint

import torchlm
from tests.support.curves import CONCENTRATION, HOURS, both_libraries, decay, noisy_decay, values
from torchlm import models
from torchlm.results.summary import to_its_error


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def test_the_report_has_the_numbers_and_fits_a_terminal():
    text = str(torchlm.fit(decay(np), HOURS, CONCENTRATION, [10, 0.5]))
    for piece in ("decay", "9 points", "χ² = 1.065887", "7 degrees", "central"):
        assert piece in text
    rows = [line.split() for line in text.splitlines()]
    assert ["dose", "20.24", "0.29", "19.55", "to", "20.93"] in rows
    assert ["rate", "0.2420", "0.0081", "0.2227", "to", "0.2612"] in rows
    assert max(map(len, text.splitlines())) <= 100


def test_the_notebook_display_is_well_formed_and_escaped():
    html = torchlm.fit(lambda t, **p: p["<a>"] * t + p["b&"], *noisy_decay(), {"<a>": 1}, fixed={"b&": 4})._repr_html_()
    rows = [[cell.text for cell in row] for row in ElementTree.fromstring(html).iter("tr")]
    assert (rows[1][0], rows[2]) == ("<a>", ["b&", "4", None, None, "fixed"])


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1234567.891234, 0.002, "1234567.8912"),
        (1.7e9 + 0.1234, 0.02, "1700000000.123"),
        (9.9996, 0.0996, "10.00"),
        (-0.0001, 0.3, "0.00"),
        (6.02214e23, 3e20, "6.0221e+23"),
        (1.94e-191, 4e-190, "2e-191"),
        (0.1 + 0.2, 1e-17, "0.3"),
        (2.718281828, np.inf, "2.71828"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, shown):
    assert to_its_error(value, error) == shown


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_the_report_prints_on_a_stream_without_greek(encoding):
    t, y = noisy_decay()
    fit = torchlm.fit(lambda t, α, b, c: α * b * np.exp(-c * t), t, y, [2, 2, 1], sigma=0.01, absolute_sigma=True)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as stream:
        print(fit)
    assert b"chi^2 = " in stream.buffer.getvalue() and "χ² = " in fit._repr_html_()


def test_minima_that_the_data_rule_out_are_counted_and_not_listed():
    t = np.linspace(0, 6, 40)
    y = np.sin(3 * t) + 0.05 * np.cos(37 * t**2)
    fit = torchlm.fit(lambda t, w: torch.sin(w * t), t, y, bounds={"w": (0, 10)}, starts=30)
    assert len(fit.minima) > 1 and "far worse" in str(fit) and "w = " not in str(fit)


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


@pytest.mark.parametrize("name", ["50% $a^b^c$", "_hidden"])
def test_a_name_stays_text(name):
    fit = torchlm.fit(decay(), pd.Series(HOURS, name=name), pd.Series(CONCENTRATION, name=name), [10, 0.5])
    upper, lower = drawn(fit.plot())
    assert (upper.get_ylabel(), lower.get_xlabel()) == (name, name)
    both = torchlm.fit(lambda t, a: a * torch.stack([t, t], 1), HOURS, np.outer(HOURS, [1, 2]), [1])
    both._labels = ("", name, name)
    assert drawn(both.plot())[2].get_title() == f"{name}[:, 1]"
    assert len(drawn(both.plot(ax=pyplot.subplots()[1]))[0].get_legend().get_texts()) == 3


def test_plots_go_into_the_users_axes():
    figure, ((left, right), (below, _)) = pyplot.subplots(2, 2)
    left.set_ylabel("mine")
    first, second = (torchlm.fit(decay(), *noisy_decay(seed=seed), [4, 1]) for seed in (0, 1))
    assert first.plot(ax=(left, below)) is second.plot(ax=right) is first.plot(ax=right) is figure
    assert_allclose(below.lines[0].get_ydata(), -first.residuals)
    assert (left.get_ylabel(), below.get_xlabel(), right.get_xlabel()) == ("mine", "t", "t")
    assert len({line.get_color() for line in right.lines}) == 4
    assert first.plot_history(ax=_) is first.plot_contours("dose", "rate", ax=figure.add_subplot()) is figure
    assert pyplot.get_fignums() == [figure.number]
    with pytest.raises(TypeError, match="ax must be one Axes, or a pair"):
        first.plot(ax=figure)


def test_the_components_of_a_sum_are_drawn():
    x = np.linspace(0, 10, 80)
    y = models.gaussian(x, 3, 4, 0.5) + 1 + 0.1 * x + 0.01 * np.cos(37 * x**2)
    fit = torchlm.fit(models.gaussian + models.line, x, y)
    lines = {line.get_label(): line.get_xydata().T for line in drawn(fit.plot())[0].lines}
    assert_allclose(lines["gaussian"][1], 3 * np.exp(-2 * (lines["gaussian"][0] - 4) ** 2), atol=0.02)
    assert_allclose(lines["gaussian"][1] + lines["line"][1], lines["fit"][1])
    assert len(fit.plot(components=False).axes[0].lines) == 2


@pytest.mark.parametrize("axis", [0, 1])
def test_each_output_of_an_integrator_has_a_smooth_curve(axis):
    def states(t, rate):
        path = odeint(lambda state, _: [-rate * state[0], rate * state[0]], [1, 0], t, rtol=1e-11, atol=1e-11)
        return np.moveaxis(path, 1, axis)

    t = np.array([0, 0.5, 1, 2, 2, 4])
    fit = torchlm.fit(states, t, states(t, 0.8) + 0.01 * np.cos(np.arange(12)).reshape(states(t, 1).shape), [1])
    _, source, _, product = (line.get_xydata().T for panel in drawn(fit.plot())[::2] for line in panel.lines)
    assert len(source[0]) > 100
    assert_allclose([source[1], 1 - product[1]], [np.exp(-fit.params["rate"] * source[0])] * 2, rtol=1e-6)


def subjects(count, outputs=1):
    """Each has its own dose among the predictors."""

    def model(x, rate):
        left = x["dose"] * torch.exp(-rate * x["hour"])
        return left if outputs == 1 else torch.stack([left, x["dose"] - left], 1)

    labels = np.repeat(np.arange(count), 5)
    x = {"dose": torch.tensor(1.0 + labels), "hour": torch.arange(5.0).double().repeat(count)}
    y = model(x, 0.5)
    return torchlm.fit(model, x, y + 0.01 * torch.cos(37 * y), [1], groups=labels)


def test_each_output_of_each_group_has_a_panel_and_all_share_a_legend():
    figure = (fit := subjects(2, outputs=2)).plot()
    assert [panel.get_title() for panel in figure.axes[::2]] == [
        "group 0, y[:, 0]",
        "group 0, y[:, 1]",
        "group 1, y[:, 0]",
        "group 1, y[:, 1]",
    ]
    assert {text.get_text() for text in figure.legends[0].get_texts()} == {"data", "fit", "95% confidence band"}
    hour, left = figure.axes[4].lines[1].get_xydata().T
    assert len(hour) > 100 and figure.axes[5].get_xlabel() == "hour"
    assert_allclose(left, 2 * np.exp(-fit.params["rate"][1].item() * hour))
    assert_allclose(figure.axes[7].lines[0].get_ydata(), -fit.residuals[5:, 1])
    mine = pyplot.subplots(2, 2)[1]
    fit.plot(ax=mine)
    assert mine[1, 0].get_title() == "group 1, y[:, 0]"


def test_of_very_many_groups_some_are_drawn_and_the_plot_says_so():
    figure = subjects(200).plot(None)
    assert len(figure.axes) == 2 * 30 and figure.legends[0].get_title().get_text() == "30 of 200 groups"


def test_the_complex_plane_of_an_impedance_is_a_semicircle_above_the_axis():
    w = np.logspace(-2, 2, 20)
    fit = torchlm.fit(lambda w, r: r / (1 + 1j * w), w, 2 / (1 + 1j * w) + 0.01j * np.cos(w), [1], sigma=0.1 + 0.2j)
    (panel,) = drawn(fit.plot(complex_plane=True))
    real, imaginary = panel.lines[1].get_xydata().T
    assert_allclose(np.hypot(real - fit.params["r"] / 2, imaginary), fit.params["r"] / 2)
    assert imaginary.min() > 0 and (panel.get_ylabel(), panel.get_aspect()) == ("−Im y", 1)
    assert len(drawn(fit.plot())[0].lines) == 4
    with pytest.raises(ValueError, match="needs complex data"):
        torchlm.fit(decay(), *noisy_decay(), [4, 1]).plot(complex_plane=True)


def outline(figure):
    return np.concatenate([path.vertices for path in figure.axes[0].collections[-1].get_paths()])


@pytest.mark.parametrize("method", ["profile", "wald"])
@pytest.mark.parametrize("known", [False, True])
def test_the_joint_region_of_a_linear_model_is_the_textbook_ellipse(method, known):
    t, y = noisy_decay(12)
    fit = torchlm.fit(models.polynomial(2), t, y, sigma=0.2, absolute_sigma=known)
    best, covariance = np.polyfit(t, y, 2, w=np.full(12, 5.0), cov="unscaled" if known else True)
    offsets = outline(fit.plot_contours("c2", "c0", 0.9, method=method)) - best[::2]
    squares = (offsets @ np.linalg.inv(covariance[::2, ::2]) * offsets).sum(1)
    assert_allclose(squares, stats.chi2.ppf(0.9, 2) if known else 2 * stats.f.ppf(0.9, 2, 9), rtol=0.005)


@pytest.mark.parametrize("prior", [None, {"rate": (0.7, 2)}])
def test_a_curved_region_follows_the_cost_and_stops_at_a_bound(prior):
    t, y = noisy_decay(10, 0.9)
    options = {"sigma": 0.9, "absolute_sigma": True, "bounds": {"dose": (4, None)}, "prior": prior}
    fit = torchlm.fit(decay(), t, y, [5, 1], **options)
    dose, rate = outline(fit.plot_contours("dose", "rate", 0.95)).T
    squares = (((dose[:, None] * np.exp(-rate[:, None] * t) - y) / 0.9) ** 2).sum(1)
    squares += 0 if prior is None else ((rate - 0.7) / 2) ** 2
    assert_allclose(squares - 2 * fit.cost, stats.chi2.ppf(0.95, 2), rtol=0.02)
    assert dose.min() == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("a", "bb"), {}, "did you mean 'b'"),
        (("a", "a"), {}, "two different"),
        (("a", "held"), {}, "is fixed"),
        (("a", "spare"), {}, "undetermined"),
        (("a", "c"), {}, r"such as 'c\[0\]'"),
        (("a", "twice"), {"method": "profile"}, "is tied"),
        (("b", "twice"), {}, "move as one"),
        (("a", "b", 95), {}, "probability"),
    ],
)
def test_contours_that_do_not_exist_are_refused(arguments, options, words):
    def model(t, a, b, c, twice, held, spare):
        return a + (b + twice + held) * t + c[0] * t**2 + c[1] * t**3

    start = {"a": 1, "b": 1, "c": [0, 0], "spare": 1}
    fit = torchlm.fit(model, *noisy_decay(), start, fixed={"held": 0}, tied={"twice": lambda b: 2 * b})
    with pytest.raises(ValueError, match=words):
        fit.plot_contours(*arguments, **options)
    assert not pyplot.get_fignums()
