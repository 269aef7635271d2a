"""NVIDIA's assembler takes the GPU's kernels, if it is installed."""

import re
import subprocess

import pytest
import torch

from benchmarks import ptx
from tests.native.test_functions import BINARY, UNARY
from tests.support.cuda import toolkit
from torchlm.basics.jit import ptx_of
from torchlm.native.cuda.program import program_of
from torchlm.native.kernel import NativeKernel


def assembled(path, architecture):
    """The bytes of a thread's stack, and those that it spills."""
    command = [toolkit("bin/ptxas"), "-v", "-Werror", f"-arch={architecture}", path, "-o", path.with_suffix(".cubin")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return tuple(map(int, re.search(r"(\d+) bytes stack frame, (\d+) bytes spill", done.stdout + done.stderr).groups()))


def test_every_model_of_the_benchmark(tmp_path):
    toolkit("bin/ptxas")
    paths = ptx.write(tmp_path)
    assert len(set(paths)) == 8
    for architecture in ("sm_75", "sm_90"):
        found = {path.stem: assembled(path, architecture) for path in paths}
        assert found["5x5_spots"][1] == found["11x11_spots"][1] == 0
        assert found["5x5_spots"][0] < 1024


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_kind_of_instruction(dtype, tmp_path, monkeypatch):
    def function(a, b):
        values = [each(a) for group in UNARY.values() for each in group]
        values += [each(a, b) for group in BINARY.values() for each in group]
        row = a * torch.arange(200.0)[:, None]
        return [*values, a % b, a ** b.floor(), a.lgamma(), row.amax(0), row.amin(0), row[:, 0][b.long()]]

    path = tmp_path / "functions.ptx"
    monkeypatch.setattr(NativeKernel, "_compile", lambda _, graph: path.write_text(ptx_of(program_of(graph).text)))
    NativeKernel.of_function(function, [torch.ones(1, dtype=dtype)] * 2)
    assert assembled(path, "sm_75")[1] == 0
