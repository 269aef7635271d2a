"""The constraints of an optimizer: closures that read its parameters, as the region of a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlm.basics.arrays import placed
from torchlm.jacobians.choice import CLOSURE, choose_routes
from torchlm.jacobians.source import Source
from torchlm.optim.closure import Closure, Parameters
from torchlm.optim.replay import Replay
from torchlm.optim.state import OptimizerState
from torchlm.problem.constraints import Layout, Rule, limits_like, real_numbers
from torchlm.solver.constraints.region import Region, on_host
from torchlm.tracing.adapter import Adapter

MISSING = (
    "this optimizer's state was made under constraints, which are functions and are not saved with it; pass them as "
    "constraints= to the constructor or to configure, or call configure(constraints=None) to go on without them"
)


def _value(rule: Rule, x: Tensor) -> Tensor:
    return placed(Adapter(rule.function, rule.name).tensor(real_numbers(rule.function(), rule.name)), x.device)


def region_of(
    rules: Sequence[Rule],
    parameters: Parameters,
    replay: Replay,
    state: OptimizerState,
    requested: str,
    memory_limit: int,
    some_are_frozen: bool,
) -> Region:
    """`requested` is the option `jacobian`. A constraint on frozen parameters alone is a constant."""
    x, values = parameters.start, list[Tensor]()

    def closure() -> list[Tensor]:
        values[:] = [_value(rule, x) for rule in rules]
        anchor = 0 * parameters.tensors[0].reshape(-1)[0]
        return [each if each.requires_grad else each + anchor for each in values]

    evaluator = Closure(closure, parameters, replay)
    evaluator.subject = "the constraints"
    evaluator.values(x)
    for rule, value in zip(rules, values, strict=True):
        if not (value.requires_grad or some_are_frozen or requested == "central"):
            raise ValueError(
                f"{rule.name} depends on no parameter of the optimizer; compute it from them inside the function, with "
                'torch and without detach() or item(), or use jacobian="central"'
            )
    limits = [limits_like(rule, value) for rule, value in zip(rules, values, strict=True)]
    low, high = (torch.cat([each.reshape(-1).double() for each in side]) for side in zip(*limits, strict=True))
    layout = Layout((rule.name, list(map(range, each.shape)), False) for rule, each in zip(rules, values, strict=True))
    routes = choose_routes("central" if requested == "central" else "autograd", CLOSURE)
    source = Source(evaluator, routes, memory_limit, parameters.bounds, may_rescue=True)
    source.tests_all = state.derivatives_in_doubt
    region = Region(source, low, high, layout)
    if state.multipliers is not None and len(state.multipliers) == len(low) + len(x):
        region.multipliers = -on_host(state.multipliers)
    if state.origin is not None and state.origin.shape == x.shape:
        region.reach = abs(on_host(state.origin))
    return region
