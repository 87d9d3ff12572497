"""What class weights and tuned thresholds do for GoEmotions: `python -m benchmarks.rare_labels`.

Each head is an `L21` fit on MiniLM features. 5,000 training rows are held out to choose the
thresholds, and the scores are those of the test rows.
"""

import torch

import torchmtl as mtl
from torchmtl.datasets._files import read_npz
from torchmtl.metrics import AUROC, F1, BestThresholds

HELD_OUT = 5000
SHARE_OF_LARGEST_STRENGTH = 0.1


def main() -> None:
    arrays = read_npz("goemotions_minilm.npz", None, "X", "Y", "is_test")
    X, Y, is_test = (torch.as_tensor(array) for array in arrays)
    X, Y, n_tasks = X.float(), Y.float(), Y.shape[1]
    rows = (~is_test).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    held_out, train, truth = rows[:HELD_OUT], rows[HELD_OUT:], Y[is_test]
    odds = (1 - Y[train]).sum(0) / Y[train].sum(0)

    print("| pos_weight | threshold | features | never predicted | macro F1 | recall | AUROC |")
    for name, weight in {"none": None, "sqrt(odds)": odds.sqrt(), "odds": odds}.items():
        data, loss = (X[train], Y[train]), mtl.losses.Logistic(pos_weight=weight)
        strength = SHARE_OF_LARGEST_STRENGTH * mtl.max_strength(*data, mtl.L21(1.0), loss=loss)
        fit = mtl.solve(*data, mtl.L21(strength), loss=loss)
        scores = fit.predict(X[is_test])
        tuned = BestThresholds(n_tasks)(fit.predict(X[held_out]), Y[held_out])
        for cut_name, cut in {"0": 0.0, "tuned": tuned}.items():
            predicted = scores > cut
            recall = ((predicted * truth).sum(0) / truth.sum(0)).mean()
            print(
                f"| {name} | {cut_name} | {fit.support.sum()} | {(~predicted.any(0)).sum()} "
                f"| {F1(n_tasks, threshold=cut)(scores, truth):.3f} | {recall:.2f} "
                f"| {AUROC(n_tasks)(scores, truth):.3f} |"
            )


if __name__ == "__main__":
    main()
