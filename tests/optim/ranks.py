"""One rank of test_distributed.py: `python -m tests.optim.ranks RANK FOLDER`. It saves what each scenario gave."""

import datetime
import math
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.nn  # Imported after the group is made, this would keep its threads running into the exit.

import torchlm
from tests.support.networks import regression, vector
from tests.support.small import OPTIMIZERS, leaf

LM = torchlm.LevenbergMarquardt
SETTINGS = [
    *((optimizer, {"weight_decay": 0.1}) for optimizer in OPTIMIZERS),
    *((LM, {"solver": solver, "loss": "soft_l1"}) for solver in ("cholesky", "qr", "cg")),
    (LM, {"geodesic": True, "damping": "trust_region", "bounds": (-1.5, 1.5)}),
]


def train(optimizer, options, rows, group=None, streamed=False):
    model, x, y = regression(2, 6, 1, count=90)
    x, y = x[rows], y[rows]
    if group is not None and dist.get_rank() == 1:
        torch.nn.init.zeros_(model[0].weight)  # The first rank's parameters are the start.
    closures = [lambda k=k: {"data": model(x[k::2]) - y[k::2]} for k in range(2)]
    closure = closures if streamed else lambda: {"data": model(x) - y}
    result = optimizer(model.parameters(), process_group=group, **options).minimize(closure, max_iter=4)
    return {"x": vector(model.parameters()), "costs": [result.cost, result.history[-1].cost_terms["data"]]}


def nan_on_one_rank(rank, group):
    p = leaf(1.0)
    optimizer = LM([p], process_group=group)
    result = optimizer.minimize(lambda: p.log() - math.log(0.01) if rank else 1e-3 * (p - 0.01))
    return p.item(), result.history[0].trials, result.success


def raised(rank, group, fail):
    p = leaf(1.0)
    try:
        LM([p], process_group=group).step(lambda: fail(p) if rank else p - 2)
    except (ValueError, RuntimeError, ZeroDivisionError) as error:
        return str(error), p.item()
    return None


def without_group(group):
    p = leaf(1.0)
    try:
        LM([p], process_group=group).minimize(lambda: p - 2)
    except ValueError as error:
        return str(error), p.item()
    return "", p.item()


def losses(rank, group):
    """Only the first rank has the penalty."""
    p = leaf(0.0)
    result = LM([p], process_group=group).minimize(
        lambda: (p - 6).square().sum() if rank else (p - 3).square().sum() + p.square().sum()
    )
    return p.item(), result.cost


def wrapped(rows, group):
    """As Lightning and Accelerate wrap a model."""
    model, x, y = regression(2, 6, 1, count=90)
    parallel = torch.nn.parallel.DistributedDataParallel(model)

    def closure():
        loss = (parallel(x[rows]) - y[rows]).square().sum() / 2
        loss.backward()
        return loss

    LM(parallel.parameters(), process_group=group).minimize(closure, max_iter=4)
    return vector(model.parameters())


def main(rank, folder):
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timeout, world_size=2, rank=rank)
    group, share = dist.group.WORLD, [slice(None, 83), slice(83, None)][rank]  # The second has fewer rows than columns.
    results = {
        "settings": [train(*setting, share, group) for setting in SETTINGS],
        "streamed": train(LM, {}, share, group, streamed=True),
        "empty": train(LM, {}, [slice(None), slice(0)][rank], group),
        "no_group": without_group(None),
        "apart": without_group(False),
        "losses": losses(rank, group),
        "keys": raised(rank, group, lambda p: {"only here": p - 2}),
        "wrapped": wrapped(share, group),
        "nan": nan_on_one_rank(rank, group),
        "nan_start": raised(rank, group, lambda p: p * math.nan),
        "exception": raised(rank, group, lambda p: p - 3 if p.item() == 1 else 1 / 0),
    }
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
