"""Each rank holds a share of the data, and all take the same step.

torchrun --nproc-per-node 2 examples/distributed.py
"""

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
import torch.distributed.nn  # Any optimizer imports this. After the group is made, that would keep it alive for good.
from torch import nn

import torchlm

if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")
    rank, ranks, group = dist.get_rank(), dist.get_world_size(), dist.group.WORLD
else:
    rank, ranks, group = 0, 1, None

torch.manual_seed(0)
x = torch.linspace(-1, 1, 4000, dtype=torch.float64)[rank::ranks, None]
y = torch.sinc(4 * x)
model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)).double()

# The model is not wrapped in DistributedDataParallel: the optimizer does the summing.
optimizer = torchlm.LevenbergMarquardt(model.parameters(), process_group=group)
result = optimizer.minimize(lambda: model(x) - y, max_iter=40)

print(f"rank {rank} of {ranks}: {len(x)} points, cost over all ranks {result.cost:.6e}")
if rank == 0:
    result.plot_history()
    plt.savefig("distributed.png")
if group is not None:
    del optimizer, group  # A group that is still referred to keeps its threads running into the interpreter's exit.
    dist.destroy_process_group()
