"""An index that is out of range never reaches a device, where it would end the context."""

import numpy as np
import pytest
import torch
from torch.nn import functional

import torchlm
from tests.support import cuda
from tests.support.stand_in import on_stand_in
from torchlm.basics.torch_private import intercepting
from torchlm.tracing.indices import checking_indices
from torchlm.tracing.tape import record

WAYS = {
    "index": lambda x, i: x[i],
    "list": lambda x, i: x[:, [0, int(i[1])]][:, :1].T,
    "after_a_mask": lambda x, i: x.expand(2, 3, 5, 5)[torch.ones(2, 3, dtype=torch.bool), :, i[1:]],
    "put": lambda x, i: x.clone().index_put_((i,), x[:2], accumulate=True),
    "take": lambda x, i: x[0].take(i),
    "select": lambda x, i: x.index_select(-1, i),
    "gather": lambda x, i: x.gather(0, i[:, None]),
    "add": lambda x, i: x.index_add(0, i, x[:2]),
    "fill": lambda x, i: x.index_fill(1, i, 0.0),
    "scatter": lambda x, i: x.scatter_add(0, i[:, None], x),
    "embedding": lambda x, i: functional.embedding(i, x),
    "mapped": lambda x, i: torch.vmap(lambda row, at: row[at[None]])(x[:2], i),
    "under_grad": lambda x, i: torch.func.grad(lambda each: each[i].sum())(x),
}


def outcome(function, *arguments):
    try:
        return function(*arguments).tolist()
    except (IndexError, RuntimeError) as error:
        return type(error)


@pytest.mark.parametrize("way", WAYS)
def test_the_outcome_is_that_of_the_cpu(way):
    x = torch.rand(5, 5)
    for index in (torch.tensor([0, last]) for last in (4, 5, -5, -6)):
        expected = outcome(WAYS[way], x, index)
        with checking_indices():
            assert outcome(WAYS[way], x, index) == expected


def test_a_tape_does_not_take_the_check_for_a_branch():
    def function(index):
        with checking_indices():
            return [torch.arange(5.0)[index.long()]]

    assert [each.name for each in record(function, [torch.ones(1)]).statements] == ["to_copy", "index"]


def fit_a_model_that_needs_all_its_points(device):
    """It is tried on a sample of its points, and on each half of them."""
    t = torch.linspace(0, 1, 100_000, dtype=torch.float64).to(device)
    last = torch.tensor([len(t) - 1]).to(device)
    fit = torchlm.fit(lambda t, a, k: a * torch.exp(k * (t - t[last])), t, 2 * torch.exp(3 * (t - 1)), [1, 2])
    np.testing.assert_allclose([float(each) for each in fit.params.values()], [2, 3])


@on_stand_in
def test_the_stand_in_device_gets_no_index_out_of_range(sim):
    largest = []

    def watch(operator, args, kwargs):
        if operator is torch.ops.aten.index.Tensor and args[0].ndim == 1:
            largest.append((args[0].is_cpu, int(args[1][0].long().max()) >= len(args[0])))
        return operator(*args, **kwargs)

    with intercepting(watch):
        fit_a_model_that_needs_all_its_points(sim.DEVICE)
    assert (True, True) in largest
    assert (False, True) not in largest


@cuda.needs_gpu
def test_a_gpu_keeps_its_context():
    fit_a_model_that_needs_all_its_points("cuda")
