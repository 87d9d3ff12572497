"""What a user installs works outside the checkout, with the core dependencies alone."""

import importlib.metadata as metadata
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROGRAM = """
import torch
import torchmtl as mtl

torch.manual_seed(0)
X = torch.randn(100, 6)
Y = X[:, :2] @ torch.randn(2, 3)
head = mtl.MultiTaskLinear(6, 3, regularizer=mtl.L21(0.2))
optimizer = mtl.ProximalOptimizer(torch.optim.SGD(head.parameters(), 0.2), head)
for _ in range(100):
    optimizer.zero_grad()
    mtl.MultiTaskLoss()(head(X), Y).backward()
    optimizer.step()
fit = mtl.solve(X, Y, mtl.L21(0.2))
assert fit.converged and fit.selected_features == (0, 1)
assert torch.equal(head.support, fit.support)
assert mtl.metrics.NMSE(3)(fit.predict(X), Y) < 0.5

for extra in "lightning", "sklearn", "plot":
    try:
        __import__(f"torchmtl.{extra}")
    except ImportError as error:
        assert f"torchmtl-heads[{extra}]" in str(error), error
    else:
        raise AssertionError(f"{extra} was found")
print(mtl.__file__)
"""


def run(*command, cwd):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def core_dependencies(name, found):
    for line in metadata.requires(name) or ():
        needed = Requirement(line)
        key = canonicalize_name(needed.name)
        if key not in found and (needed.marker is None or needed.marker.evaluate({"extra": ""})):
            found.add(key)
            core_dependencies(key, found)
    return found


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository with the files of the package."""
    folder = tmp_path_factory.mktemp("repository")
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)
    shutil.copytree(
        ROOT / "torchmtl", folder / "torchmtl", ignore=shutil.ignore_patterns("__pycache__")
    )
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in ["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "package"]:
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture
def site(tmp_path):
    """A folder with links to the installed core dependencies, and to nothing else."""
    folder, installed = tmp_path / "site", Path(sysconfig.get_path("purelib"))
    folder.mkdir()
    names = core_dependencies("torchmtl-heads", set())
    for top in {file.parts[0] for name in names for file in metadata.files(name)} - {".."}:
        (folder / top).symlink_to(installed / top)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_install_trains_and_solves(source, repository, site, tmp_path):
    what, target = f"git+{repository.as_uri()}", tmp_path / "target"
    if source == "wheel":
        build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
        run(*build, cwd=repository)
        (what,) = tmp_path.glob("*.whl")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, what, cwd=tmp_path)
    assert (target / "torchmtl" / "py.typed").exists()
    assert list(target.glob("*.dist-info/licenses/LICENSE"))

    start = f"import sys; sys.path += {[str(target), str(site)]!r}"
    printed = run(sys.executable, "-I", "-S", "-c", start + PROGRAM, cwd=tmp_path)
    assert Path(printed.strip()).is_relative_to(target)


@pytest.mark.slow
def test_the_import_loads_nothing_beyond_torch(tmp_path):
    """That is what keeps it short. The benchmark has its time."""
    program = (
        "import sys, torch; before = set(sys.modules); import torchmtl; "
        "print(*set(sys.modules) - before)"
    )
    added = run(sys.executable, "-c", program, cwd=tmp_path).split()
    packages = {name.partition(".")[0] for name in added} - sys.stdlib_module_names
    assert packages == {"torchmtl"}
