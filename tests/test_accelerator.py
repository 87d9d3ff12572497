"""The stand-in for a GPU sees what it looks for, and leaves the process as it was."""

import copy

import pytest
import torch

import torchmtl as mtl
from tests.accelerator import Accelerator


def names(counts):
    return sorted(name for name, _ in counts.elements())


def test_it_counts_the_traffic():
    with Accelerator() as gpu:
        x = torch.arange(4.0, device=gpu.device) * torch.tensor(2.0)
        assert not gpu.uploads
        assert not gpu.read_backs
        x = x + x.new_tensor([1.0]) + x[[0]]
        assert x[x > 2].tolist() == [3, 5, 7]
        assert x.sum().item() == x.cpu().sum() == 16
    assert names(gpu.uploads) == ["_to_copy", "index"]
    assert names(gpu.read_backs) == ["_local_scalar_dense", "_to_copy", "mask", "tolist"]
    assert gpu.bytes_sent == 4 + 8


def test_it_counts_kernels_and_multiply_adds_but_no_views():
    with Accelerator() as gpu:
        x = torch.ones(5, 3, device=gpu.device)
        gpu.reset()
        (x.T @ x).double().mv(x[0].double()).unsqueeze_(0)
    assert gpu.kernels == {"mm": 1, "_to_copy": 2, "mv": 1}
    assert gpu.multiply_adds == {torch.float32: 3 * 5 * 3, torch.float64: 3 * 3}


def test_it_refuses_what_a_gpu_would():
    with Accelerator(float64=False, lacks=[torch.ops.aten._linalg_eigh]) as gpu:
        x = torch.eye(2, device=gpu.device)
        for call, message in [
            (lambda: x + torch.eye(2), "same device"),
            (lambda: torch.zeros(()).add_(x.sum()), "same device"),
            (lambda: torch.eye(2)[x[0].long()], "same device"),
            (x.numpy, "to numpy"),
            (x.double, "no float64"),
            (lambda: torch.linalg.eigh(x), "no kernel"),
        ]:
            with pytest.raises((RuntimeError, TypeError), match=message):
                call()


def test_it_computes_what_the_cpu_does():
    head, x, y = mtl.MultiTaskLinear(5, 2), torch.randn(20, 5), torch.randn(20, 2)
    head(x).square().sum().backward()
    with Accelerator() as gpu:
        there = copy.deepcopy(head).to(gpu.device)
        there.zero_grad()
        there(x.to(gpu.device)).square().sum().backward()
        assert there.weight.grad.device == gpu.device
        torch.testing.assert_close(there.weight.grad.cpu(), head.weight.grad)
        weight = mtl.solve(x.to(gpu.device), y.to(gpu.device), mtl.L21(0.1), tol=1e-7).weight.cpu()
    expected = mtl.solve(x, y, mtl.L21(0.1), tol=1e-7).weight
    torch.testing.assert_close(weight, expected, rtol=0, atol=1e-3)


def test_it_does_not_become_the_default_accelerator():
    before = torch.accelerator.is_available()
    with Accelerator():
        pass
    assert torch.accelerator.is_available() == before
