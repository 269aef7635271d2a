import os

import pytest
import torch

from torchlm.batch.accounts import account_of
from torchlm.solver.compiled.accounts import forget_work

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one process per core. Its workers inherit the variable, which holds NumPy's and SciPy's BLAS too.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Each device that is present."""
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_work_done():
    """Whether a fit is compiled must not depend on the tests that ran before it."""
    forget_work()
    account_of.cache_clear()
