"""What the user changes later is noticed by the next step, and changes no `Result` or `Uncertainty`."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchlm
from tests.support.networks import regression

LM = torchlm.LevenbergMarquardt


def test_a_result_keeps_its_values():
    model, x, y = regression(2, 4, 1)
    optimizer = LM(model.parameters())
    result = optimizer.minimize(lambda: model(x) - y, 2)
    before = result.x.clone(), result.fun.clone(), result.cost, result.nit
    y *= 2
    optimizer.minimize(lambda: model(x) - y, 2)
    assert_close((result.x, result.fun, result.cost, result.nit), before, rtol=0, atol=0)


@pytest.mark.parametrize("width", [2, 400])
def test_error_bars_keep_their_values(width):
    """A wide network keeps its Jacobian as factors, one of which is its input."""
    model, x, y = regression(8, width, 1)
    optimizer = LM(model.parameters(), weight_decay=0.1)
    optimizer.minimize(lambda: model(x) - y, 2)
    errors, part = optimizer.uncertainty(lambda: model(x) - y), model[0].weight[:2]
    before = errors.stderr(part), errors.covariance(part)
    x.numpy()[:] *= 3
    optimizer.minimize(lambda: model(x) - y, 2)
    assert_close((errors.stderr(part), errors.covariance(part)), before, rtol=0, atol=0)


def test_error_bars_that_need_the_closure_say_when_its_data_have_changed():
    model, x, y = regression(2, 20, 1)
    optimizer = LM(model.parameters(), weight_decay=0.1, memory_limit=100_000)
    closures = [lambda k=k: model(x[k::2]) - y[k::2] for k in range(2)]
    errors, bias = optimizer.uncertainty(closures), model[2].bias
    before = errors.stderr(bias)
    optimizer.step(closures)
    assert torch.equal(errors.stderr(bias), before)
    x *= 3
    for ask in (lambda: errors.stderr(bias), lambda: pickle.dumps(errors)):
        with pytest.raises(ValueError, match="have changed since"):
            ask()


def _set(name, value):
    return lambda optimizer, _: optimizer.param_groups[0].update({name: value})


def _load_other_groups(optimizer, _):
    saved = optimizer.state_dict()
    saved["param_groups"][0].update(lr=0.25, bounds=(-0.3, 0.3))
    optimizer.load_state_dict(saved)


CHANGES = {
    "lr": _set("lr", 0.5),
    "lr of 0": _set("lr", 0.0),
    "weight_decay": _set("weight_decay", 0.5),
    "bounds": _set("bounds", (-0.2, 0.2)),
    "requires_grad": lambda _, model: model[0].bias.requires_grad_(False),
    "dtype": lambda _, model: model.float(),
    "values": lambda _, model: model[0].weight.data.mul_(0.5),
    "storage": lambda _, model: setattr(model[0].weight, "data", model[0].weight.data * 0.5),
    "order": lambda optimizer, _: optimizer.param_groups[0]["params"].reverse(),
    "add_param_group": lambda optimizer, model: optimizer.add_param_group({"params": model[2].parameters()}),
    "load_state_dict": _load_other_groups,
    "configure": lambda optimizer, _: optimizer.configure(geodesic=True, lr=0.5, scaling="diagonal"),
    "hook": lambda _, model: model[0].bias.register_hook(lambda gradient: gradient),
    "activation": lambda _, model: model.__setitem__(1, torch.nn.Softmax(0)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_steps_is_noticed(change):
    """An optimizer that is rebuilt from its pickled state has kept no set-up."""
    ends = []
    for is_rebuilt in (False, True):
        model, x, y = regression(2, 4, 1)
        optimizer = LM(model[0].parameters(), scaling="running_max")

        def closure(model=model, x=x, y=y):
            return model(x.to(dtype := model[0].weight.dtype)) - y.to(dtype)

        optimizer.minimize(closure, 3)
        CHANGES[change](optimizer, model)
        if change in ("bounds", "load_state_dict"):
            for parameter in model[0].parameters():
                parameter.data.clamp_(-0.2, 0.2)
        optimizer = copy.copy(optimizer) if is_rebuilt else optimizer
        optimizer.step(closure)
        ends.append(list(model.parameters()))
    assert_close(*ends)


@pytest.mark.parametrize("option", ["lr", "bounds"])
def test_a_tensor_option_that_is_changed_in_place_is_noticed(option):
    x, number = torch.zeros(2, requires_grad=True), torch.ones(2 if option == "bounds" else ())
    optimizer = torchlm.GaussNewton([x], line_search=False)
    optimizer.param_groups[0][option] = (None, number) if option == "bounds" else number
    optimizer.step(lambda: x - 0.25)
    number *= 0.5
    optimizer.step(lambda: x - 0.75)
    assert_close(x.detach(), torch.full((2,), 0.5), rtol=0, atol=0.01)


def test_a_checkpoint_from_the_step_that_spent_the_patience_resumes():
    x = torch.zeros(1, requires_grad=True)
    optimizer, saved = LM([x], lr=0.5), []
    arguments = {"validation": lambda: x - 0.4, "patience": 1}
    optimizer.minimize(
        lambda: x - 1, callback=lambda _: saved.append(copy.deepcopy((x, optimizer.state_dict()))), **arguments
    )
    best = x.detach().clone()
    x.data.copy_(saved[-1][0])
    optimizer.load_state_dict(saved[-1][1])
    result = optimizer.minimize(lambda: x - 1, **arguments)
    assert result.status == torchlm.Status.VALIDATION and result.nit == 0 and torch.equal(x, best)
