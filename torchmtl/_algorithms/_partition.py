"""Variables that consist of blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmtl._numerics import eigh_psd, precise_dtype


class Partition:
    """Blocks of consecutive rows of a matrix.

    Batched products need pieces of one size. A piece is a block if all are equally wide, and
    otherwise a row.

    Attributes:
        members: A 0/1 matrix with a row for each block of several rows; None without any.
    """

    def __init__(self, widths: Sequence[int], like: Tensor) -> None:
        self._even, self.members = len(set(widths)) == 1, None
        self.n_pieces = len(widths) if self._even else sum(widths)
        if wide := [[block] for block, width in enumerate(widths) if width > 1]:
            self._block = like.new_tensor([b for b, own in enumerate(widths) for _ in range(own)])
            self.members = self._block.eq(like.new_tensor(wide)).to(like)
            self._is_alone = 1 - self.members.sum(0)[:, None]

    def pieces(self, matrices: Tensor) -> Tensor:
        """A view of stacked matrices as `(n_pieces, n_matrices, -1)`."""
        return matrices.view(len(matrices), self.n_pieces, -1).transpose(0, 1)

    def sums(self, by_piece: Tensor) -> Tensor:
        """For each piece, the sum over its block."""
        if self._even or self.members is None:
            return by_piece
        flat = by_piece.flatten(1)
        sums = (flat * self._is_alone).addmm_(self.members.T, self.members @ flat)
        return sums.view(by_piece.shape)

    def eigh(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Of a block-diagonal matrix, with each block's eigenvectors in that block's columns."""
        wide = matrix.to(precise_dtype(matrix.device))
        if self.n_pieces == 1:
            values, vectors = eigh_psd(wide)
        else:
            # Each block is scaled to a trace of 1 and shifted, so that the spectra come in order.
            own, members = matrix.diagonal(), self.members
            assert members is not None
            traces = (own * self._is_alone[:, 0]).addmv_(members.T, members @ own)
            values, vectors = eigh_psd(wide / traces + (2 * self._block).diag())
            values = (values - 2 * self._block) * traces
        return values.to(matrix), vectors.to(matrix)


def pack(*tensors: Tensor) -> Tensor:
    """Several tensors as one vector."""
    return torch.cat([tensor.flatten() for tensor in tensors])


def unpack(vector: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """The inverse of `pack`, as views."""
    pieces = vector.split([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]
