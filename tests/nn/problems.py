"""Small seeded problems: a head's tasks, and the keywords that `fit` and the loss both take."""

from typing import Any, NamedTuple

import torch

import torchmtl as mtl
from torchmtl.losses import CrossEntropy, Huber, Logistic

N_ROWS, N_FEATURES = 48, 6


class Problem(NamedTuple):
    tasks: Any
    loss: Any
    x: Any
    y: Any
    task: Any = None
    sample_weight: Any = None
    options: Any = None

    def head(self, regularizer=None, **options):
        torch.manual_seed(1)
        options = {"dtype": torch.float64, **options}
        return mtl.MultiTaskLinear(N_FEATURES, self.tasks, regularizer=regularizer, **options)

    def map(self, function):
        """The problem with `function` applied to each of its tensors."""

        def apply(value):
            if isinstance(value, dict):
                return {name: function(entry) for name, entry in value.items()}
            return None if value is None else function(value)

        return Problem(self.tasks, self.loss, *map(apply, self[2:6]), self.options)

    def rows(self, rows):
        return self.map(lambda tensor: tensor[rows])

    def value(self, head, reduction="task_mean", **options):
        criterion = mtl.MultiTaskLoss(self.loss, reduction, **self.weighting, **options)
        return criterion(head(self.x, self.task), self.y, self.task, self.sample_weight)

    @property
    def keywords(self):
        data = {"task": self.task, "loss": self.loss, "sample_weight": self.sample_weight}
        return data | self.weighting

    @property
    def weighting(self):
        return self.options or {}


def _problems():
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def holes(labels):
        return labels.double().masked_fill(normal(*labels.shape) > 0.9, torch.nan)

    x = normal(N_ROWS, N_FEATURES)
    z = x[:, :3] @ normal(3, 3) + normal(N_ROWS, 3)
    real, binary, counts = holes(z), holes(z > 0), holes(z.abs().round())
    classes = holes((x[:, :3] + normal(N_ROWS, 3)).argmax(1))
    weights = normal(N_ROWS).abs().round()
    task = torch.arange(N_ROWS) % 3
    task[N_ROWS // 2 :] %= 2

    def own(*columns):
        return torch.stack(columns, 1).gather(1, task[:, None])[:, 0]

    named = {"kind": 3, "size": 1, "place": 2}
    return {
        "squared": Problem(3, "squared", x, real),
        "logistic": Problem(3, "logistic", x, binary, None, weights),
        "hinge": Problem(3, "hinge", x, 2 * binary - 1),
        "huber": Problem(3, Huber(0.5), x, real, None, normal(N_ROWS, 3).abs()),
        "poisson": Problem(3, "poisson", x, counts),
        "calibrated": Problem(3, "calibrated", x, real, None, weights),
        "one task": Problem(1, "squared", x, real[:, 0]),
        "classes": Problem(3, "cross_entropy", x, classes),
        "listed": Problem(
            5,
            ["logistic", CrossEntropy(3), "logistic"],
            x,
            torch.stack([binary[:, 0], classes, binary[:, 1]], 1),
        ),
        "named": Problem(
            named,
            {"place": "calibrated", "kind": "cross_entropy", "size": "squared"},
            x,
            {"kind": classes, "size": real[:, 0], "place": real[:, 1:]},
            None,
            weights,
        ),
        "rows": Problem(3, "squared", x, own(*real.T), task, weights),
        "calibrated rows": Problem(3, "calibrated", x, own(*real.T), task),
        "mixed rows": Problem(
            {0: 1, 1: 3, 2: 1},
            ["squared", "cross_entropy", "logistic"],
            x,
            own(real[:, 0], classes, binary[:, 0]),
            task,
        ),
        "class rows": Problem(
            {0: 2, 1: 3, 2: 2}, "cross_entropy", x, own(binary[:, 1], classes, binary[:, 0]), task
        ),
        "weighted named": Problem(
            {"kind": 3, "tags": 2, "place": 1},
            {
                "kind": CrossEntropy(class_weight=[1, 5, 0.5], label_smoothing=0.1),
                "tags": Logistic(pos_weight=[4, 0.5]),
                "place": "calibrated",
            },
            x,
            {"kind": classes.nan_to_num(-100), "tags": z[:, 1:].sigmoid(), "place": real[:, 0]},
            None,
            weights,
            {"task_weight": {"place": 3, "kind": 0.5, "tags": 2}, "ignore_index": -100},
        ),
        "weighted rows": Problem(
            3,
            Logistic(pos_weight=[4, 0.5, 2]),
            x,
            own(*binary.T).nan_to_num(-1),
            task,
            None,
            {"task_weight": [2, 1, 0.5], "ignore_index": -1},
        ),
        "smoothed rows": Problem(
            {0: 2, 1: 3, 2: 2},
            CrossEntropy(label_smoothing=0.2),
            x,
            own(binary[:, 1], classes, binary[:, 0]),
            task,
        ),
    }


PROBLEMS = _problems()
REDUCTIONS = ("task_mean", "mean", "sum")
