"""Both recorders read an operation in the same way, however it is spelt."""

import operator

import pytest
import torch

from torchlm.tracing.tape import record
from torchlm.tracing.trace import Trace

WRITES = {
    "method": lambda a, b: a.mul_(b),
    "operator": operator.imul,
    "out": lambda a, b: torch.mul(b, b, out=a),
    "view": lambda a, b: a[1:].mul_(b[1:]),
    "ATen": torch.ops.aten.mul_.Tensor,
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_write_is_seen_by_the_trace_and_by_the_tape(write):
    a, b = torch.ones(3), torch.ones(3)
    with Trace() as trace:
        write(a, b)
    assert trace.writes_to([a]) and not trace.writes_to([b]) and trace.operations[-1].name == "mul"
    tape = record(lambda a, b: [(write(a, b), a)[1]], [a, b])
    (statement,) = tape.statements
    assert statement.name == "mul" and statement.results[0].storage == tape.inputs[0].storage


def test_a_write_to_several_tensors_is_seen_in_each():
    a, b = torch.ones(3), torch.ones(3)
    with Trace() as trace:
        torch._foreach_mul_([a, b], 2.0)
    assert trace.writes_to([a]) and trace.writes_to([b])
    tape = record(lambda a, b: [torch._foreach_mul_([a, b], 2.0), b][1:], [a, b])
    assert [each.name for each in tape.statements] == ["foreach_mul"]
