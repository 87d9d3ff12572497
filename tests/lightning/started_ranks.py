"""A run whose ranks Lightning starts itself, with a solution that is too large for a pipe."""

import sys

import torch
from lightning.pytorch.strategies import DDPStrategy

import torchmtl as mtl
from tests.lightning.runs import trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, StructureMonitor, TensorDataModule

if __name__ == "__main__":
    method, folder = sys.argv[1:]
    torch.manual_seed(0)
    x, refit = torch.randn(40, 200), ExactRefit()
    ours = MultiTaskModule(None, mtl.MultiTaskLinear(200, 100, regularizer=mtl.L21(1.8)))
    strategy = DDPStrategy(start_method=method, process_group_backend="gloo")
    run = trainer(folder, devices=2, strategy=strategy, callbacks=[refit, StructureMonitor()])
    run.fit(ours, TensorDataModule((x, x[:, :100])))
    result = refit.solution.weight, ours.head.weight.detach(), run.callback_metrics["head/features"]
    torch.save(result, f"{folder}/result.pt")
