"""Data-parallel training through Taylor QR and eigh.

    torchrun --nproc-per-node 2 examples/distributed.py

A small network maps features x to a curve of matrices A(t) = A0(x) + t A1(x). It learns to give
A(t) a chosen curvature of its lowest eigenvalue, and a chosen slope of the diagonal of R. Each rank
takes a share of the batch, and DistributedDataParallel averages the gradients. torch_utp needs no
setup for this, on one machine or on many.
"""

import argparse
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

import torch_utp

FEATURES, N, SAMPLES = 6, 4, 240


class Model(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(FEATURES, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2 * N * N)
        )
        self.register_buffer("levels", torch.diag(2.0 * torch.arange(1, N + 1)))

    def forward(self, x: Tensor) -> Tensor:
        A0, A1 = self.network(x).unflatten(-1, (2, N, N)).unbind(-3)
        A = torch_utp.taylor(self.levels + 0.3 * A0, A1, order=2)
        curvature = 2 * torch_utp.eigvalsh(A, "L")[2, :, :1]
        slopes = torch_utp.qr(A, positive=True).R[1].diagonal(0, -2, -1)
        return torch.cat([curvature, slopes], -1)


def problem() -> tuple[Model, Tensor, Tensor]:
    """The model, the features and the targets: the same on every rank."""
    torch.manual_seed(0)
    x = torch.randn(SAMPLES, FEATURES, dtype=torch.float64)
    targets = torch.cat([-0.5 * x[:, :1].sigmoid(), 0.3 * x[:, 1 : N + 1].tanh()], -1)
    return Model().double(), x, targets


def train(model: torch.nn.Module, x: Tensor, targets: Tensor, steps: int) -> Iterator[Tensor]:
    """Yield the loss of each step, while its gradients are still on the parameters."""
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = torch.nn.functional.mse_loss(model(x), targets)
        loss.backward()
        yield loss.detach()
        optimizer.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--cuda", action="store_true", help="one GPU for each rank, with NCCL")
    parser.add_argument("--save", help="a file for the gradients of the last step")
    options = parser.parse_args()
    if "LOCAL_RANK" not in os.environ:
        parser.error("start this with torchrun, as in: torchrun --nproc-per-node 2 " + __file__)

    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if options.cuda else "cpu"
    if options.cuda:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if options.cuda else "gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    model, x, targets = problem()
    model = DistributedDataParallel(model.to(device))
    # The mean of the ranks' means is the mean of all only if the shares are equal.
    share = slice(rank, SAMPLES - SAMPLES % ranks, ranks)
    losses = train(model, x[share].to(device), targets[share].to(device), options.steps)
    for step, loss in enumerate(losses):
        dist.all_reduce(loss)
        if rank == 0 and (step % 10 == 0 or step == options.steps - 1):
            print(f"step {step:3d}  loss {loss.item() / ranks:.6f}")
    if rank == 0 and options.save:
        torch.save([parameter.grad.cpu() for parameter in model.parameters()], options.save)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
