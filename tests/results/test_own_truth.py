"""Nothing that happens after a fit changes what its result says."""

import copy
import pickle
import subprocess
import sys
import threading
import types

import cloudpickle
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlm

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.02 * np.cos(37.0 * np.arange(30) ** 2)
NEW = np.array([0.5, 9.0])
DOSE = 1.0


def expected(fit, t=NEW):
    return fit.params["a"] * np.exp(-fit.params["k"] * t)


def dose():
    return DOSE


class Dosed:
    dose = 1.0

    def __init__(self):
        self.late = 1.0

    def __call__(self, t, a, k):
        return self.dose * np.where(t > 5, self.late, 1) * a * np.exp(-k * t)


@pytest.mark.parametrize("library", [np, torch])
def test_each_fit_of_a_loop_keeps_its_own_loop_variable(library):
    fits = []
    for amount in (1, 5):
        fits.append(torchlm.fit(lambda t, a, k: amount * a * library.exp(-k * t), T, Y, [1, 1]))
    first = fits[0]
    assert_allclose(first.predict(NEW, "confidence")[0], expected(first))
    for method in ("profile", "bootstrap"):
        found = first.confidence_intervals(method=method, names="a", samples=400)["a"]
        assert_allclose(found, first.confidence_intervals()["a"], atol=0.5 * first.stderr["a"])
    assert_allclose(first.sensitivity() @ first.predict(), [first.params["a"], 0], atol=0.01)


def test_globals_containers_attributes_settings_and_ties_are_kept(monkeypatch):
    """Some of these changes show only beyond the data."""
    table, array, tensor, instance, setting, share = {"late": [1.0]}, np.ones(1), torch.ones(1), Dosed(), [1.0], 4.0
    fits = [
        torchlm.fit(model, T, Y, [1, 1])
        for model in (
            lambda t, a, k: dose() * a * np.exp(-k * t),
            lambda t, a, k: np.where(t > 5, table["late"][0], 1) * a * np.exp(-k * t),
            lambda t, a, k: array * a * np.exp(-k * t),
            lambda t, a, k: tensor * a * torch.exp(-k * t),
            instance,
            instance.__call__,
        )
    ]
    tied = torchlm.fit(lambda t, a, k: a * np.exp(-k * t), T, Y, [1], tied={"k": lambda a: a / share})
    with_setting = torchlm.fit(
        lambda x, a, k: x[1]["dose"][0] * a * np.exp(-k * x[0]), (T, {"dose": setting}), Y, [1, 1]
    )
    monkeypatch.setitem(globals(), "DOSE", 5.0)
    table["late"][0] = array[0] = tensor[0] = instance.late = setting[0] = share = 5.0
    for fit in [*fits, tied]:
        assert_allclose(fit.predict(NEW), expected(fit), rtol=1e-6)
        assert_allclose(pickle.loads(pickle.dumps(fit)).predict(NEW), expected(fit), rtol=1e-6)
    assert_allclose(with_setting.predict(), expected(with_setting, T))
    assert_allclose(tied.derive(lambda k: k), [tied.params["a"] / 4, tied.stderr["a"] / 4])


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.parametrize("used_before", [False, True])
def test_a_change_that_cannot_be_kept_out_is_refused_by_all_that_calls_the_model(library, used_before):
    large = np.ones(10**5)
    fit = torchlm.fit(lambda t, a, k: float(large[0]) * a * library.exp(-k * t), T, Y, [1, 1])
    report = repr(copy.copy(fit))
    assert not used_before or fit.predict().shape == T.shape
    large[0] = 1.001
    for ask in (
        lambda: fit.predict(NEW),
        fit.components,
        fit.plot,
        fit.sensitivity,
        lambda: fit.conditioning,
        lambda: fit.plot_contours("a", "k"),
        lambda: fit.confidence_intervals(method="profile"),
        lambda: fit.confidence_intervals(method="bootstrap"),
        lambda: pickle.loads(pickle.dumps(fit)).predict(),
    ):
        with pytest.raises(ValueError, match="the model has changed"):
            ask()
    assert repr(fit) == report
    large[0] = 1
    assert_allclose(fit.predict(NEW), expected(fit))


def test_a_model_has_its_side_effects_during_the_fit():
    calls = 0

    def counting(t, a, k):
        nonlocal calls
        calls += 1
        return a * np.exp(-k * t)

    fit = torchlm.fit(counting, T, Y, [1, 1])
    assert calls >= fit.nfev
    assert_allclose(fit.predict(NEW), expected(fit))


def test_a_model_with_random_draws_has_not_changed():
    random = np.random.default_rng(0)
    fit = torchlm.fit(lambda t, a, k: a * np.exp(-k * t) + 1e-6 * random.normal(size=len(t)), T, Y, [3, 1])
    assert_allclose(fit.predict(NEW), expected(fit), atol=1e-5)


@pytest.mark.parametrize("twin_of", [copy.copy, copy.deepcopy, lambda fit: pickle.loads(cloudpickle.dumps(fit))])
def test_a_copy_keeps_the_model_and_the_data(twin_of):
    fit = torchlm.fit(lambda t, a, k: a * torch.exp(-k * t), T, Y, [1, 1])
    twin = twin_of(fit)
    assert_allclose(twin.predict(), expected(fit, T))
    assert_allclose(twin.residuals, expected(fit, T) - Y, atol=1e-12)


def test_a_model_that_cannot_be_pickled_leaves_the_numbers():
    holder = types.SimpleNamespace(lock=threading.Lock(), dose=1)
    fit = torchlm.fit(lambda t, a, k: holder.dose * a * torch.exp(-k * t), T, Y, [1, 1])
    assert_allclose(copy.deepcopy(fit).predict(NEW), expected(fit))
    loaded = pickle.loads(pickle.dumps(fit))
    assert repr(loaded) == repr(fit)
    with pytest.raises(ValueError, match=r"needs the model.*lock.*fit again"):
        loaded.predict()


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}, {"groups": np.arange(30) % 2, "shared": "k"}])
def test_without_its_model_and_ties_a_saved_fit_gives_every_number(options, monkeypatch):
    """By another version of Python, lambdas cannot be read."""
    fit = torchlm.fit(lambda t, a, k, b: a * np.exp(-k * t), T, Y, [1, 1], tied={"b": lambda a: 2 * a}, **options)
    saved = pickle.dumps(fit)
    monkeypatch.setattr("torchlm.basics.kept.MAGIC_NUMBER", b"")
    loaded = pickle.loads(pickle.dumps(pickle.loads(saved)))
    assert (repr(loaded), loaded.to_dict()) == (repr(fit), fit.to_dict())
    assert loaded.to_frame(0.9).equals(fit.to_frame(0.9)) and torchlm.compare(loaded, fit).delta_aic == 0
    assert_allclose(loaded.residuals, fit.residuals)
    assert_allclose(loaded.confidence_intervals(0.5)["b"], fit.confidence_intervals(0.5)["b"])
    with pytest.raises(ValueError, match=r"needs the model.*another version of Python.*define or import it"):
        loaded.predict()


def test_another_script_opens_a_saved_fit(tmp_path):
    (tmp_path / "private_model.py").write_text(
        "import numpy\nclass Decay:\n __call__ = lambda _, t, a, k: a * numpy.exp(-k * t)"
    )
    sys.path.insert(0, str(tmp_path))
    try:
        unknown = __import__("private_model").Decay()
        fits = [torchlm.fit(model, T, Y, [1, 1]) for model in (lambda t, a, k: dose() * a * np.exp(-k * t), unknown)]
        torch.save(fits, tmp_path / "fits.pt")
    finally:
        del sys.path[0], sys.modules["private_model"]
    script = f"""
import torch
known, unknown = torch.load({str(tmp_path / "fits.pt")!r}, weights_only=False)
print(known.predict([0.0])[0], unknown.derive(lambda a: a)[0], len(repr(unknown)))
unknown.predict()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert_allclose([float(word) for word in run.stdout.split()], [fits[0].params["a"]] * 2 + [len(repr(fits[1]))])
    assert "No module named 'private_model'" in run.stderr and "define or import it" in run.stderr


@pytest.mark.parametrize("as_array", [np.array, torch.tensor])
def test_a_result_shares_no_memory_with_the_caller(as_array):
    matrix, start, target = as_array([[1.0, 0], [0, 2], [1, 1]]), as_array([1.0, 1]), as_array([1.0, 2, 2])
    matrix, start, target = (each + 0 * as_array(np.zeros(1)) for each in (matrix, start, target))
    out = 0 * target

    def fun(x):
        if as_array is torch.tensor:
            return matrix @ x - target
        out[:] = matrix @ x - target
        return out

    results = [
        torchlm.least_squares(fun, start, jac=lambda x: matrix),
        torchlm.solve(fun, start, jac=lambda x: matrix),
        torchlm.linear_least_squares(matrix, target),
    ]
    before = [copy.deepcopy(dict(result)) for result in results]
    for each in (matrix, start, target, out):
        each += 7
    for result, kept in zip(results, before, strict=True):
        for name in ("x", "fun", "jac", "grad"):
            np.testing.assert_equal(np.asarray(result[name]), np.asarray(kept[name]), err_msg=name)
