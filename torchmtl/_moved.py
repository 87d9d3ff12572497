"""The former paths of modules. A pickle names the module of each class, and must still open."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each former module, and the modules that now hold its classes.
MOVED: dict[str, tuple[str, ...]] = {
    "torchmtl.regularizers._fixed_subspace": ("torchmtl.regularizers._shared_subspace",),
    "torchmtl.regularizers._scaled": ("torchmtl.regularizers._sum",),
    "torchmtl.regularizers._task_tree": ("torchmtl.regularizers._task_groups",),
    "torchmtl.solvers._methods": (),
    "torchmtl.solvers._methods._admm": ("torchmtl.solvers",),
    "torchmtl.solvers._methods._alternating": ("torchmtl.solvers",),
    "torchmtl.solvers._methods._dual": ("torchmtl.solvers",),
    "torchmtl.solvers._methods._foba": ("torchmtl.solvers",),
    "torchmtl.solvers._methods._gradient": ("torchmtl.solvers",),
    "torchmtl.solvers._methods._smoothed": ("torchmtl.solvers",),
    "torchmtl.solvers._methods._subgradient": ("torchmtl.solvers",),
    "torchmtl.solvers._readouts": ("torchmtl.solvers._result._readouts",),
    "torchmtl.solvers._solution": ("torchmtl.solvers",),
}


class _FormerPaths:
    """An import hook that makes a former module, with the classes it had, when it is asked for."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in map(importlib.import_module, MOVED[module.__name__]):
            vars(module).update({k: v for k, v in vars(home).items() if isinstance(v, type)})


def keep_former_paths() -> None:
    """Install the hook, first: a folder that an upgrade left behind must not shadow it."""
    sys.meta_path.insert(0, _FormerPaths())
