"""The shared algorithms against dense linear algebra. They have no public face."""

from itertools import islice

import pytest
import torch

from torchmtl._algorithms import Partition, Sample, Secants, backtrack, conjugate_gradients, lbfgs


def positive_definite(size):
    root = torch.randn(size, 2 * size, dtype=torch.float64)
    return root @ root.T / size


def test_conjugate_gradients_solve_in_as_many_steps_as_unknowns():
    A, b = positive_definite(8), torch.randn(8, dtype=torch.float64)
    steps = conjugate_gradients(A.mv, lambda r: r / A.diag(), b, lambda u, v: float(u @ v))
    *_, last = islice(steps, 9)
    torch.testing.assert_close(last.x, torch.linalg.solve(A, b))
    torch.testing.assert_close(last.residual, b - A @ last.x)


def test_conjugate_gradients_end_at_negative_curvature():
    b = torch.ones(3)
    (only,) = conjugate_gradients(torch.neg, torch.clone, b, lambda u, v: float(u @ v))
    assert not only.x.any()


def bfgs_update(B, s, y):
    return B - torch.outer(B @ s, B @ s) / (s @ B @ s) + torch.outer(y, y) / (s @ y)


def test_the_two_loop_recursion_inverts_the_bfgs_matrix():
    A, diagonal = positive_definite(6), torch.rand(6, dtype=torch.float64) + 1
    secants, B = Secants(), diagonal.diag()
    for s in torch.randn(3, 6, dtype=torch.float64):
        y = A @ s
        secants.add(s, y, float(s @ y))
        B = bfgs_update(B, s, y)
    b = torch.randn(6, dtype=torch.float64)
    torch.testing.assert_close(secants.solve(b, lambda v: v / diagonal), torch.linalg.solve(B, b))


@pytest.mark.parametrize("widths", [(2, 1), (2, 2), (1, 1)])
def test_each_block_of_rows_has_bfgs_updates_of_its_own(widths):
    size = 2 * sum(widths)
    A, diagonal = positive_definite(size), torch.rand(sum(widths), 2, dtype=torch.float64) + 1
    spans = slice(2 * widths[0]), slice(2 * widths[0], None)
    secants, blocks = Secants(), [diagonal.flatten()[span].diag() for span in spans]
    for number, s in enumerate(torch.randn(4, size, dtype=torch.float64)):
        pair = torch.zeros(2, size, dtype=torch.float64)
        # The second block skips the first pair.
        for index, span in enumerate(spans[: number + 1]):
            y = A[span, span] @ s[span]
            blocks[index] = bfgs_update(blocks[index], s[span], y)
            pair[:, span] = torch.stack([s[span], y]) / (s[span] @ y).sqrt()
        secants.pairs.append(pair.view(2, -1, 2).unbind())
    solve = secants.resolvent(
        diagonal,
        torch.tensor(2.0),
        lambda v: v / (diagonal + 2),
        Partition(widths, diagonal),
    )
    b = torch.randn(size, dtype=torch.float64)
    expected = torch.linalg.solve(torch.block_diag(*blocks) + 2 * torch.eye(size), b)
    torch.testing.assert_close(solve(b.view(-1, 2)).flatten(), expected)


def test_each_block_keeps_its_eigenvectors_whatever_its_scale():
    blocks = [1e6 * positive_definite(3), torch.ones(1, 1).double(), positive_definite(2)]
    matrix = torch.block_diag(*blocks)
    values, vectors = Partition((3, 1, 2), matrix).eigh(matrix)
    torch.testing.assert_close(values, torch.cat([torch.linalg.eigvalsh(b) for b in blocks]))
    torch.testing.assert_close(matrix @ vectors, vectors * values)


def test_lbfgs_finds_the_minimum_of_rosenbrocks_function():
    def evaluate(x):
        x = x.clone().requires_grad_()
        value = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return Sample(x.detach(), value.item(), torch.autograd.grad(value, x)[0])

    start = evaluate(torch.tensor([-1.2, 1], dtype=torch.float64))
    *_, (last, _) = islice(lbfgs(evaluate, torch.clone, start, float), 200)
    assert last.x.tolist() == pytest.approx([1, 1])


def test_the_line_search_takes_the_first_length_that_descends():
    assert backtrack(lambda t: (t, (1 - 6 * t) ** 2), 1.0, -12.0) == (0.25, 0.25)
    assert backtrack(lambda t: (t, float("nan")), 1.0, -1.0) is None
