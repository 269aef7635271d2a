"""A fit stays within `memory_limit`, or says at once that it cannot."""

import types

import numpy as np
import psutil
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

import torchlm
from torchlm.basics.memory import free_host_memory

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "limits", "free"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 4 * GB}, 3 * GB),
        ("0::/slurm/job", {"slurm/job/memory.max": 9 * GB, "slurm/memory.max": 5 * GB}, 4 * GB),
        ("0::/slurm/job", {"other/memory.max": 2 * GB, "memory.max": 900 * GB}, 500 * GB),
        ("0::/docker/hidden", {"memory.max": 2 * GB}, GB),
        ("5:cpu,memory:/a:b/job\n1:name=systemd:/", {"memory/a:b/job/memory.limit_in_bytes": 4 * GB}, 3 * GB),
        (None, {}, 500 * GB),
    ],
)
def test_free_memory_is_the_least_that_any_enclosing_group_has(membership, limits, free, tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=500 * GB))
    files = {} if membership is None else {"proc/self/cgroup": membership}
    for name, limit in limits.items():
        usage = name.replace("max", "current").replace("limit_in", "usage_in")
        files |= {f"cgroup/{name}": limit, f"cgroup/{usage}": GB}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert free_host_memory(tmp_path / "proc", tmp_path / "cgroup") == free


@pytest.mark.parametrize("count", [1500, 60_000])
def test_errors_that_would_not_fit_are_refused_before_the_model_is_called(count):
    with pytest.raises(MemoryError, match=rf"{count:,} parameters.*memory_limit is 10.0MB.*least_squares"):
        torchlm.fit(lambda x, c: 1 / 0, None, np.ones(count), {"c": np.ones(count)}, memory_limit=10e6)


class Largest(TorchDispatchMode):
    """The bytes of the largest tensor that is made."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **kwargs or {})
        if isinstance(output, torch.Tensor):
            self.size = max(self.size, output.untyped_storage().nbytes())
        return output


def test_a_bootstrap_simulates_no_more_data_than_fit():
    t = np.linspace(0, 4, 5000)
    y = 3 * t + np.random.default_rng(0).normal(size=len(t))
    fit = torchlm.fit(lambda t, a: a * t, t, y, [1], memory_limit=1e6)
    with Largest() as largest:
        interval = fit.confidence_intervals(0.5, "bootstrap", samples=30)["a"]
    assert largest.size < 1e6 / 4
    assert_allclose(interval, fit.confidence_intervals(0.5)["a"], atol=fit.stderr["a"])
