"""Learn one strength for each feature, by gradient descent on the loss of validation rows.

    python examples/learn_strengths.py

A grid can tune one strength, but not sixty. `solve(..., differentiable=True)` gives the gradient
in all of them for about the cost of one more solve.
"""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

import torchmtl as mtl

N_FEATURES, N_RELEVANT, N_TASKS, STEPS = 60, 8, 10, 40


def make_rows(weight: Tensor, count: int) -> tuple[Tensor, Tensor]:
    X = torch.randn(count, N_FEATURES) + 0.5 * torch.randn(count, 1)
    return X, X @ weight.T + torch.randn(count, N_TASKS)


def main() -> None:
    torch.manual_seed(0)
    weight = torch.randn(N_TASKS, N_FEATURES) * (torch.arange(N_FEATURES) < N_RELEVANT)
    (X, Y), (X_val, Y_val), (X_test, Y_test) = (make_rows(weight, n) for n in (50, 50, 2000))

    # The best single strength on the same validation rows is the baseline, and the start.
    fits = mtl.path(X, Y, mtl.L21(1.0), n_strengths=20).solutions
    single = min(fits, key=lambda fit: mse_loss(fit.predict(X_val), Y_val))

    log_strengths = torch.full((N_FEATURES,), single.regularizer.strength).log().requires_grad_()
    optimizer, fit = torch.optim.SGD([log_strengths], lr=5.0, momentum=0.8), single
    for _ in range(STEPS):
        fit = mtl.solve(X, Y, mtl.L21(log_strengths.exp()), init=fit, differentiable=True)
        optimizer.zero_grad()
        mse_loss(fit.predict(X_val), Y_val).backward()
        optimizer.step()

    print(f"{'strengths':<12}{'features':>10}{'test error':>12}")
    with torch.no_grad():
        for name, model in (("one", single), ("learnt", fit)):
            error = mse_loss(model.predict(X_test), Y_test)
            print(f"{name:<12}{int(model.support.sum()):>10}{error:>12.3f}")
    print(f"{N_RELEVANT} features matter, and the noise alone costs 1.")


if __name__ == "__main__":
    main()
