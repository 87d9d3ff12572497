"""The public API is documented, and every released signature still takes its old calls.

`python -m tests.release.test_api` records what is new in signatures.txt.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest

RECORD = Path(__file__).with_name("signatures.txt")
PARTS = (
    "datasets lightning losses metrics nn optim plot prox regularizers selection sklearn solvers"
    " training transformers"
)
MODULES = ["torchmtl", *(f"torchmtl.{part}" for part in PARTS.split())]
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def arguments(function):
    """Each argument without its annotation, such as `bias=True`, with a `*` before keywords."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def members(cls):
    """What the package's own classes add to this one. scikit-learn writes the set_ methods."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("torchmtl")]
    names = {name for base in own for name in vars(base) if not name.startswith(("_", "set_"))}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
    return sorted(names)


def current():
    """One line for each public name. A class's members are listed under its first export."""
    lines, seen = {}, set()
    for name, value in EXPORTS.items():
        is_warning = inspect.isclass(value) and issubclass(value, Warning)
        is_result = name.rpartition(".")[2] in ("Solution", "Path", "CrossValidation")
        lines[name] = "" if value in seen or is_warning or is_result else arguments(value)
        if inspect.isclass(value) and value not in seen:
            for member in members(value):
                found = getattr(value, member, None)
                lines[f"{name}.{member}"] = arguments(found) if inspect.isroutine(found) else ""
        seen.add(value)
    return lines


def recorded():
    lines = (line.partition("(") for line in RECORD.read_text("utf-8").splitlines())
    return {name: bracket + rest for name, bracket, rest in lines}


def still_takes(old, new):
    """Whether `new` only adds optional arguments: positional ones at the end, or keywords."""

    def split(signature):
        positional, _, keywords = f", {signature[1:-1]}".partition(", *")
        return [each for each in positional.split(", ") if each], set(keywords.split(", ")) - {""}

    (first, keywords), (new_first, new_keywords) = split(old), split(new)
    added = [*new_first[len(first) :], *(new_keywords - keywords)]
    kept = new_first[: len(first)] == first and keywords <= new_keywords
    return kept and all("=" in each or each.startswith("*") for each in added)


def test_every_released_signature_still_works():
    now = current()
    broken = {
        name: (old, now.get(name))
        for name, old in recorded().items()
        if name not in now or not still_takes(old, now[name])
    }
    assert not broken


def test_every_public_name_is_recorded():
    assert current() == recorded(), "run python -m tests.release.test_api"


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(x, y=1, z=2, *, more=0, tol=None)", True),
        ("(x, y=1, *, tol=None, **options)", True),
        ("(x, z=2, y=1, *, tol=None)", False),
        ("(x, y=2, *, tol=None)", False),
        ("(x, *, y=1, tol=None)", False),
        ("(x, y=1)", False),
        ("(x, y=1, *, tol=None, needed)", False),
    ],
)
def test_what_counts_as_a_break(new, compatible):
    assert still_takes("(x, y=1, *, tol=None)", new) == compatible


def test_every_export_has_an_example():
    assert [name for name, value in EXPORTS.items() if ">>>" not in (value.__doc__ or "")] == []


def test_no_other_module_looks_public():
    package = Path(importlib.import_module("torchmtl").__file__).parent
    files = (path.relative_to(package).with_suffix("") for path in package.rglob("*.py"))
    public = {".".join(path.parts) for path in files if all(p[0] != "_" for p in path.parts)}
    assert public <= set(PARTS.split())


if __name__ == "__main__":
    if RECORD.exists():
        test_every_released_signature_still_works()
    RECORD.write_text("".join(f"{name}{rest}\n" for name, rest in current().items()), "utf-8")
