"""The GPU's kernels pass the tests of the CPU's: under the stand-in driver, and on a GPU if there is one."""

import math
import os

import numpy as np
import pytest
import torch

from tests.native import test_functions, test_kernel, test_special_values
from tests.support import cuda
from torchlm.native.cuda.kernel import CudaKernel

LONG = ("test_products", "test_fourier_transforms", "test_branch_cuts")


class RoundTrip(CudaKernel):
    """Traced on the host, given its tensors, and run on the GPU."""

    def _compile(self, graph):
        self.device = torch.device("cuda", torch.cuda.current_device())
        super()._compile(graph)

    def __call__(self, *inputs):
        return [each.cpu() for each in super().__call__(*(each.to(self.device) for each in inputs))]


@pytest.fixture(autouse=True, params=["stand_in", pytest.param("cuda", marks=cuda.needs_gpu)])
def _back_end(request, monkeypatch):
    if request.param == "stand_in":
        if request.node.originalname in LONG and "TORCHLM_EXAMPLES" not in os.environ:
            pytest.skip("its instructions are those of the other tests; set TORCHLM_EXAMPLES to run it")
        cuda.install(monkeypatch)
    for module in (test_functions, test_kernel, test_special_values):
        monkeypatch.setattr(module, "NativeKernel", RoundTrip if request.param == "cuda" else CudaKernel)


test_one_argument = test_functions.test_a_function_of_one_argument
test_two_arguments = test_functions.test_a_function_of_two_arguments
test_powers = test_functions.test_a_power_keeps_its_digits_and_the_special_cases_of_c
test_special_functions = test_functions.test_special_functions_over_their_whole_range
test_composed_functions = test_functions.test_the_functions_that_are_called_lane_by_lane_or_composed
test_random_expressions = test_kernel.test_random_expressions_and_their_derivatives_agree_with_torch
test_moving = test_kernel.test_moving_numbers_and_writing_in_place
test_products = test_kernel.test_products_of_shared_and_own_matrices
test_convolutions = test_kernel.test_convolutions_with_shared_and_own_filters
test_fourier_transforms = test_kernel.test_fourier_transforms
test_complex_numbers = test_kernel.test_complex_numbers
test_interpolation = test_kernel.test_interpolation_at_places_that_differ_from_fit_to_fit
test_an_index_outside_its_table = test_kernel.test_an_index_outside_its_table_reads_no_memory
test_a_long_sum = test_kernel.test_a_long_sum_keeps_its_digits
test_decades = test_special_values.test_a_power_of_the_base_has_a_whole_logarithm_and_comes_back
test_whole_powers = test_special_values.test_a_whole_power_of_a_whole_base_is_exact
test_rounding = test_special_values.test_rounding_and_its_kin_on_special_values
test_branch_cuts = test_special_values.test_a_branch_cut_is_met_on_torchs_side
test_masks = test_special_values.test_masks_that_are_gathered_from_many_numbers_are_no_integers


@test_special_values.both_dtypes
def test_a_remainder_is_exact_however_large_the_quotient(dtype):
    a, b = test_functions.arguments(dtype)[::5], test_functions.arguments(dtype, 1).flip(0)[::5]
    a, b = torch.cat([torch.stack([a, b]), torch.stack([a, b.roll(600)]), torch.cartesian_prod(a[:7], a[:7]).T], 1)
    with np.errstate(invalid="ignore"):
        expected = np.fmod(a.numpy(), b.numpy())
    np.testing.assert_array_equal(*test_functions.compiled([torch.fmod], a, b), expected)


def test_the_angle_that_is_nearest_to_a_multiple_of_a_right_angle():
    x = torch.tensor([math.ldexp(6381956970095103, 797), 1e22], dtype=torch.float64)  # Muller's, and Kahan's.
    cosine, sine = test_functions.compiled([torch.cos, torch.sin], x)
    assert float(cosine[0]) == pytest.approx(-4.687165924254628e-19, rel=1e-9, abs=0)
    assert float(sine[1]) == pytest.approx(-0.8522008497671888, rel=1e-15, abs=0)


def test_more_constants_than_a_kernel_can_take_as_arguments():
    def function(x):
        for factor in np.linspace(0.991, 1.011, 600):
            x = x * factor
        return [x]

    test_kernel.assert_agrees(function, torch.linspace(1, 2, 5, dtype=torch.float64))
