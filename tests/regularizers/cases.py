"""The regularizers of the contract suite, for weights of `SHAPE`. A new one is one line."""

import torch

import torchmtl as mtl

SHAPE = (3, 6)
SOME_FREE = [0.0, 0.3, 0.5, 0.2, 0.0, 1.0]
GROUPS = [0, 0, 1, 2, 2, 2]
NESTED = [[0, 1, 2], [0], [0, 2]]
CHAIN = [[0.0, 1.0, 0.0], [1.0, 0.0, 2.0], [0.0, 2.0, 0.0]]
CENTER = torch.arange(18.0).view(SHAPE).sin().double()
EACH_ENTRY = (torch.arange(18.0).view(SHAPE) % 7 / 4).double()

CASES = [
    mtl.L1(0.4),
    mtl.L1(SOME_FREE),
    mtl.L21(1.1),
    mtl.L21(SOME_FREE),
    mtl.L21(1.6, over="tasks"),
    mtl.L1Inf(1.5),
    mtl.L1Inf(SOME_FREE),
    mtl.GroupLasso(1.5, GROUPS),
    mtl.GroupLasso([0.0, 2.0, 1.0], GROUPS),
    mtl.Trace(1.4),
    mtl.Ridge(0.7),
    mtl.Ridge(SOME_FREE, center=CENTER),
    mtl.Ridge(EACH_ENTRY, center=CENTER[0]),
    mtl.TaskVariance(0.7),
    mtl.TaskGraph(0.7, CHAIN),
    mtl.SharedSubspace(0.6, 0.1, 1),
    mtl.SharedSubspace(0.6, 0.1, 1, relaxed=False),
    mtl.CappedL1(0.5, 1.5),
    mtl.TraceBall(2.0),
    mtl.L1InfBall(2.0),
    mtl.L21Ball(2.0),
    mtl.MaxFeatures(2),
    mtl.MaxRank(2),
    mtl.NonNegative(),
    mtl.Fused(0.6),
    mtl.TaskGroups([0.3, 0.5, 0.4], NESTED),
    mtl.TaskGroups(0.5, [[0, 1], [1, 2]]),
    mtl.TaskGroups(0.9, [[0, 1]]),
    mtl.ClusteredTasks(0.6, 0.1, 2),
    mtl.MCP(0.8, 2.5),
    mtl.SCAD(0.7, 3.0),
    mtl.NonNegative() + mtl.L1(0.2) + mtl.L21(SOME_FREE),
    mtl.NonNegative() + mtl.L21Ball(1.0),
    mtl.NonNegative() + mtl.Trace(0.5),
    mtl.Fused(0.3) + mtl.L1(0.2) + mtl.L21(0.4),
    mtl.Fused(0.3) + mtl.NonNegative(),
    mtl.L1(0.1) + mtl.TaskGroups(0.3, NESTED) + mtl.L21(0.2),
    mtl.L21(0.5) + mtl.Ridge(0.3),
    mtl.L21(SOME_FREE) + mtl.Ridge(SOME_FREE, center=CENTER),
    mtl.Trace(0.5) + mtl.Ridge(0.3, center=CENTER),
    mtl.L1(0.3) + mtl.Ridge(EACH_ENTRY),
    mtl.L1(0.2) + mtl.L21(0.4) + mtl.GroupLasso(0.3, GROUPS),
    mtl.L1(0.2) + mtl.L1Inf(0.6),
    2 * (mtl.Trace(0.3) + mtl.L1(0.1)),
    mtl.TraceBall(2.0) + mtl.L1(0.2),
    mtl.Decomposed(shared=mtl.L1Inf(0.9), own=mtl.L1(0.5)),
    mtl.Decomposed(low_rank=mtl.Trace(0.8), outliers=mtl.L21(0.7, over="tasks")),
]
CONVEX = [regularizer for regularizer in CASES if regularizer.convex]


def weight(seed, dtype=torch.float64):
    return torch.randn(
        SHAPE, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    ).to(dtype)
