"""The head with fewer features, or a lower rank, whose scores stay closest to a given one's.

Both minimise Σ_t c_t·(w_t − w'_t)ᵀ Σ (w_t − w'_t), where Σ is the covariance of the features and c
says how much each output counts. What is dropped is thus taken over by what is kept.
"""

import torch
from torch import Tensor

# Added to the features' correlations, which are singular for a small sample or dead units.
DAMPING = 1e-2
# The share of the features that one round of the elimination may drop.
ROUND = 0.02
# Each of two features that stand in for each other is cheap to drop, but not both at once.
ENTANGLED = 0.3


def best_columns(weight: Tensor, covariance: Tensor, say: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Backward elimination: the positions of k columns, and the weight on them.

    With H = Σ⁻¹, dropping feature j costs Σ_t c_t·w_tj² / H_jj.
    """
    scale = spread(covariance)
    correlation = covariance / scale / scale[:, None]
    inverse = torch.linalg.inv(correlation + DAMPING * torch.diag(torch.ones_like(scale)))
    weight, columns = weight * scale, torch.arange(len(scale), device=scale.device)
    while len(columns) > k:
        costs = say @ weight.square() / inverse.diagonal()
        cheapest = costs.argsort(stable=True)[: min(len(costs) - k, 1 + int(ROUND * len(costs)))]
        among = inverse[cheapest][:, cheapest]
        partial = among.square() / among.diagonal() / among.diagonal()[:, None]
        dropped = cheapest[~(partial.tril(-1) > ENTANGLED**2).any(1)]
        kept = torch.ones_like(columns, dtype=torch.bool).index_fill(0, dropped, False)
        takeover = torch.linalg.solve(inverse[dropped][:, dropped], inverse[dropped][:, kept])
        weight = weight[:, kept] - weight[:, dropped] @ takeover
        inverse = inverse[kept][:, kept] - inverse[kept][:, dropped] @ takeover
        columns = columns[kept]
    return columns, weight / scale[columns]


def best_directions(
    weight: Tensor, covariance: Tensor, say: Tensor, r: int
) -> tuple[Tensor, Tensor]:
    """Reduced-rank regression: r orthonormal directions `(r, features)`, and the weight on them."""
    root = say.sqrt()[:, None]
    weighted = root * weight
    leading = torch.linalg.eigh(weighted @ covariance @ weighted.T).eigenvectors[:, -r:]
    directions, triangle = torch.linalg.qr(weighted.T @ leading)
    # Uncorrelated directions spare the next solve most of its iterations.
    turn = torch.linalg.eigh(directions.T @ covariance @ directions).eigenvectors
    return (directions @ turn).T, (leading / root) @ triangle.T @ turn


def spread(covariance: Tensor) -> Tensor:
    """The standard deviations, drawn towards their mean so that a dead feature is not blown up."""
    variance = covariance.diagonal().clamp_min(0)
    blended = variance.lerp(variance.nanquantile(0.5).maximum(variance.mean() * 1e-3), 0.1)
    return torch.where(blended > 0, blended, 1).sqrt()
