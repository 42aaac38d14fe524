"""Train on several processes with a loss on the whole batch: torchrun --nproc-per-node=2 examples/ranks.py"""

import gc

import torch
import torch.distributed as dist
import torch.distributed.nn  # Imported once a group exists, it would keep that alive.
from torch.distributed.tensor import DTensor, Shard, init_device_mesh

import hdlss


def train():
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(64, 512))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    torch.manual_seed(dist.get_rank())

    for step in range(41):
        inputs = torch.randn(32, 64) / torch.arange(1, 65)  # this rank's samples
        dimension = hdlss.effective_dimension(DTensor.from_local(model(inputs), mesh, [Shard(0)]))
        # DistributedDataParallel averages the ranks' gradients, where those of a shared loss must be added.
        (-dimension.log() * mesh.size()).backward()
        optimizer.step()
        optimizer.zero_grad()
        if step % 40 == 0 and dist.get_rank() == 0:
            print(f"Step {step}: effective dimension {dimension:.1f}")


dist.init_process_group("gloo")
train()
gc.collect()  # If anything still holds the group, its threads can abort Python as it ends.
dist.destroy_process_group()
