"""The delta method over a batch, against the formulas of error propagation."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchlm.inference.derived import derive_each

A, B = torch.tensor([[2.0, 3.0, 5.0, math.nan], [0.5, 1.5, 4.0, 1.0]], dtype=torch.float64)
COVARIANCE = torch.tensor([[0.04, 0.01], [0.01, 0.09]], dtype=torch.float64).expand(4, 2, 2)


def derived(function, covariance=COVARIANCE, a=A):
    return derive_each(function, {"a": a, "b": B}, covariance, prefers_numpy=False)


@pytest.mark.parametrize("lib", [torch, np, math], ids=lambda lib: lib.__name__)
def test_any_library_gives_the_propagated_error(lib):
    value, error = derived(lambda b, a, factor=2: factor * lib.log(a) / b)
    by_a, by_b = 2 / (A * B), -2 * A.log() / B**2
    assert_allclose(value, 2 * A.log() / B, rtol=1e-14)
    assert_allclose(error, (0.04 * by_a**2 + 0.02 * by_a * by_b + 0.09 * by_b**2).sqrt(), rtol=1e-7)


def test_a_function_is_that_of_one_fit_even_if_it_could_mix_them():
    value, error = derived(lambda a, b: a / np.max([a, b]) * b)
    assert_allclose([value[:3], error[:3]], [B[:3], [0.3] * 3], rtol=1e-7)


def test_a_fit_outside_the_domain_spoils_no_other():
    value, error = derived(lambda b: math.log(b - 1))
    assert_allclose([value[:3], error[:3]], [[math.nan, math.log(0.5), math.log(3)], [math.nan, 0.6, 0.1]], rtol=1e-7)


def test_only_what_depends_on_an_undetermined_parameter_is_undetermined():
    covariance = torch.tensor([[math.inf, math.inf], [math.inf, 0.09]]).expand(4, 2, 2)
    assert derived(lambda a, b: a * b, covariance)[1][:3].tolist() == [math.inf] * 3
    assert_allclose(derived(lambda a, b: 2 * b, covariance)[1][:3], 0.6, rtol=1e-6)


def test_gradients_reach_the_parameters():
    a = A.clone().requires_grad_()
    derived(lambda a, b: a * b, a=a)[0][:3].sum().backward()
    assert a.grad.tolist() == [0.5, 1.5, 4.0, 0.0]


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda aa: aa, ValueError, r"'aa', which is not a parameter \(did you mean 'a'"),
        (lambda: 1, ValueError, "names no parameter"),
        ("a / b", TypeError, "takes a function"),
        (lambda a, b: (a, b), ValueError, "one real number"),
        (lambda a: None, TypeError, "returned None"),
    ],
)
def test_a_wrong_function_is_refused(function, error, words):
    with pytest.raises(error, match=words):
        derived(function)
