"""Where the last bit or the sign of a zero decides a result: exact powers, rounding and branch cuts."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchlm import fit_batch
from torchlm.native.kernel import Kernel, NativeKernel

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def compiled(function, *inputs):
    return NativeKernel.of_function(function, [each[..., :1] for each in inputs])(*inputs)


@both_dtypes
@pytest.mark.parametrize(("base", "logarithm", "reach"), [(2, torch.log2, 120), (10, torch.log10, 22)])
def test_a_power_of_the_base_has_a_whole_logarithm_and_comes_back(base, logarithm, reach, dtype):
    exponents = range(-reach, reach + 1)
    powers = torch.tensor([base**k / 1 if k >= 0 else 1 / base**-k for k in exponents], dtype=dtype)
    found, back = compiled(lambda x: [logarithm(x), base ** logarithm(x).floor()], powers)
    assert found.tolist() == list(exponents)
    assert back.equal(powers)


def test_a_whole_power_of_a_whole_base_is_exact():
    k = torch.arange(15, dtype=torch.float64)
    found = compiled(lambda k: [10**k, 3**k, (-5) ** k, torch.exp2(17 * k), torch.exp2(-17 * k)], k)
    for ours, base in zip(found, (10, 3, -5, 2**17, 2**-17), strict=True):
        assert ours.tolist() == [base**count for count in range(15)]


@both_dtypes
def test_rounding_and_its_kin_on_special_values(dtype):
    sizes = [0.0, 0.1, 0.25, 0.5, 1, 1.5, 2.5, 3, 1000, math.inf]
    values = torch.tensor([math.nan, *sizes, *(-size for size in sizes)], dtype=dtype)
    a, b = torch.cartesian_prod(values, values).T

    def function(a, b):
        whole = a.nan_to_num(0, 0, 0).long().to(dtype)
        quotients = a // b, torch.div(a, b, rounding_mode="trunc"), a % b, a.fmod(b)
        return [
            *quotients,
            a.round(),
            a.round(decimals=1),
            a.round(decimals=-2),
            1 / whole,
            1 / a.expm1(),
            1 / a.log1p(),
        ]

    assert_close(compiled(function, a, b), function(a, b), equal_nan=True)


ON_THE_CUT = [
    lambda z, c: z**2 - c**2,
    lambda z, c: z * z + -(c**2),
    lambda z, c: 1 - (c / z) ** 2,
    lambda z, c: (z - c) * c,
    lambda z, c: (z - c) / c,
    lambda z, c: (1j * c) ** 2 + z,
    lambda z, c: (z - c).conj(),
    lambda z, c: (z - c).conj() * c,
    lambda z, c: torch.exp(z) - 9 * c,
    lambda z, c: torch.cos(z) - c,
    lambda z, c: torch.complex(-c, torch.sin(-0.0 * c)),
]


@both_dtypes
@pytest.mark.parametrize("cut", [torch.sqrt, torch.log, torch.angle, lambda z: z**0.3])
def test_a_branch_cut_is_met_on_torchs_side(cut, dtype):
    q, c = torch.linspace(1, 3, 16, dtype=dtype)[:, None], torch.linspace(2.03, 3.9, 16, dtype=dtype)

    def function(c):
        results = [cut(each(q + 0j, c)).expand(len(q), len(c)) for each in ON_THE_CUT]
        return [each.imag if each.is_complex() else each for each in results]

    assert_close(compiled(function, c), function(c), rtol=1e-3, atol=1e-3)


def test_a_complex_number_that_overflows_has_a_reciprocal_of_zero():
    x = torch.tensor([800.0, math.inf], dtype=torch.float64)
    (found,) = compiled(lambda x, y: [(1 / (1 + torch.exp(torch.complex(x, y)))).abs()], x, torch.zeros_like(x))
    assert found.tolist() == [0, 0]


@pytest.mark.parametrize("library", [torch, np])
def test_fresnel_fits_on_both_sides_of_the_critical_angle(library):
    def fresnel(q, s, c):
        w = library.sqrt((q + 0j) ** 2 - c**2)
        return s * (q - w) / (q + w)

    q, c = np.linspace(1, 3, 12), np.linspace(0.5, 1.9, 40)
    w = np.sqrt(np.abs(q**2 - c[:, None] ** 2)) * np.where(q > c[:, None], 1, 1j)
    fits = fit_batch(fresnel, q, 2 * (q - w) / (q + w), {"s": 1}, fixed={"c": c}, compile=True)
    assert fits.compiled and fits.success.all()
    np.testing.assert_allclose(fits.params["s"], 2, rtol=1e-9)


def test_masks_that_are_gathered_from_many_numbers_are_no_integers():
    def function(x):
        stacked = torch.stack([x[k] > k / 8 for k in range(8)])
        return [(stacked & ~(x * x > 0.7)) | (x * x < 0.1)]

    x = torch.rand(8, 5, generator=torch.Generator().manual_seed(0))
    assert compiled(function, x)[0].bool().equal(function(x)[0])


def test_too_many_parameters_are_named_before_anything_is_recorded(monkeypatch):
    def cosines(t, *amplitudes):
        return sum(amplitude * torch.cos(k * t) for k, amplitude in enumerate(amplitudes))

    monkeypatch.delattr(Kernel, "__init__")
    t = torch.linspace(0, math.pi, 50, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="33 free parameters, and a kernel takes at most 32"):
        fits = fit_batch(cosines, t, cosines(t, *[1] * 33)[None], [1] * 33, compile=True)
    assert fits.success.all()
