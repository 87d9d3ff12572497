"""Choices of precision, and factorisations that survive a failure."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, backends

DEVICES_WITHOUT_FLOAT64 = {"mps"}
# These have no eigh, no SVD and no product with a CSR matrix.
DEVICES_WITHOUT_KERNELS = {"mps"}
_SETTING_FOR_EACH = hasattr(backends, "fp32_precision")


def precise_dtype(device: torch.device) -> torch.dtype:
    """The widest floating dtype that the device has."""
    return torch.float32 if device.type in DEVICES_WITHOUT_FLOAT64 else torch.float64


def kernel_device(device: torch.device) -> torch.device:
    """Where to decompose a matrix of this device, or to multiply by a sparse one."""
    return torch.device("cpu") if device.type in DEVICES_WITHOUT_KERNELS else device


def divide_or_zero(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and 0 with a finite gradient where the denominator is 0."""
    zero = denominator == 0
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


def eigh_psd(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (none below 0) and eigenvectors of positive semidefinite matrices."""
    device, matrix = matrix.device, matrix.to(kernel_device(matrix.device))
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        # For such a matrix the SVD is an eigendecomposition, found by another algorithm.
        vectors, values, _ = torch.linalg.svd(matrix)
        values, vectors = values.flip(-1), vectors.flip(-1)
    return values.clamp_min(0).to(device), vectors.to(device)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin decomposition U, σ, Vᵀ."""
    found = torch.linalg.svd(matrix.to(kernel_device(matrix.device)), full_matrices=False)
    return found.U.to(matrix.device), found.S.to(matrix.device), found.Vh.to(matrix.device)


def svdvals(matrix: Tensor) -> Tensor:
    """The singular values, descending."""
    return torch.linalg.svdvals(matrix.to(kernel_device(matrix.device))).to(matrix.device)


def solve_factored(factor: Tensor, sides: Tensor) -> Tensor:
    """(LLᵀ)⁻¹·sides for a lower triangular L, by kernels that every device has."""
    half = torch.linalg.solve_triangular(factor, sides, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def invert_psd(matrix: Tensor) -> Tensor:
    """The inverse of positive definite matrices; a generalised inverse if Cholesky fails."""
    factor, failures = torch.linalg.cholesky_ex(matrix)
    if failures.any():
        return pseudo_invert_psd(matrix)
    return torch.cholesky_inverse(factor)


def pseudo_invert_psd(matrix: Tensor) -> Tensor:
    """A generalised inverse whose notion of rank does not depend on the scale of each column."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    values, vectors = eigh_psd(scale[..., :, None] * matrix * scale[..., None, :])
    cutoff = values[..., -1:] * (4 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps)
    vectors = scale[..., :, None] * vectors
    return (vectors * torch.where(values > cutoff, 1 / values, 0)[..., None, :]) @ vectors.mT


@contextmanager
def full_float32() -> Iterator[None]:
    """Make float32 products use all their bits, whatever the caller allows, as TF32 does not."""
    # torch has an older setting for all backends and a newer one for each, and wants them to agree.
    found = (getattr(backend, "matmul", None) for backend in (backends.cuda, backends.mkldnn))
    newer = [own for own in found if own and _SETTING_FOR_EACH]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # The caller has used the newer setting alone.
        older = "highest"
    if older == "highest" and all(own.fp32_precision in ("none", "ieee") for own in newer):
        yield
        return
    values = _own_precisions(newer)
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for own, value in zip(newer, values, strict=True):
            own.fp32_precision = value


def _own_precisions(settings: list[Any]) -> list[str]:
    """What each was set to. One that is unset reads as its parent, so those are cleared first."""
    parents: list[Any] = [backends, backends.cudnn] if settings else []
    cleared = []
    for parent in parents:
        cleared.append(parent.fp32_precision)
        parent.fp32_precision = "none"
    values = [own.fp32_precision for own in settings]
    for parent, value in zip(parents, cleared, strict=True):
        parent.fp32_precision = value
    return values


@contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """Switch off autograd and autocast, whatever the caller has switched on."""
    if not torch.is_autocast_enabled(device.type):
        with torch.no_grad():
            yield
        return
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield
