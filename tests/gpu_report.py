"""Try torchmtl on a real GPU, and print a report to paste into a bug report: `make test-gpu`."""

import argparse
import platform
import subprocess
import sys
import time
import traceback
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.heads import heads

ROOT = Path(__file__).parents[1]
LINES_OF_PYTEST = 40


def find_gpu():
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps") if torch.backends.mps.is_available() else None


def describe(device):
    yield f"torchmtl {mtl.__version__}, torch {torch.__version__}"
    yield f"Python {platform.python_version()} on {platform.platform()}"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        yield f"{card.name}, {card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"
    yield f"device: {device}; CPU threads: {torch.get_num_threads()}"


def run_tests(device, paths):
    """The tests that have the device in their names, as all that take the fixture do."""
    options = ["-q", "--tb=line", "--disable-warnings", "-k", device.type]
    command = [sys.executable, "-m", "pytest", *options, *paths]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    yield from (result.stdout + result.stderr).splitlines()[-LINES_OF_PYTEST:]
    if result.returncode:
        raise AssertionError(f"pytest ended with the code {result.returncode}.")


def train(device):
    """A network under L21 must end near the exact solution for its own features."""
    torch.manual_seed(0)
    x = torch.randn(2048, 20, device=device)
    y = (x[:, :4] + x[:, 4:8].abs() > 1).float()
    head = mtl.MultiTaskLinear(64, 4, regularizer=mtl.L21(0.05))
    model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), head).to(device)
    optimizer = mtl.ProximalOptimizer(torch.optim.AdamW(model.parameters(), 0.02), model)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    criterion = mtl.MultiTaskLoss("logistic")
    for rows in torch.randint(len(x), (300, 128), device=device):
        optimizer.zero_grad()
        criterion(model(x[rows]), y[rows]).backward()
        optimizer.step()
        scheduler.step()
    with torch.no_grad():
        trained, kept = float(criterion(model(x), y) + head.penalty()), int(head.support.sum())
        solution = head.fit(model[:2](x), y, loss="logistic")
        accuracy = float(((mtl.narrow(model)(x) > 0) == y).float().mean())
    yield f"trained: objective {trained:.4f}, {kept} of 64 features"
    yield f"refitted: objective {solution.objective:.4f}, {int(head.support.sum())} features"
    yield f"accuracy of the narrow network: {accuracy:.3f}"
    assert solution.converged, "The refit did not converge."
    assert kept < 48, "The training left the head dense."
    assert accuracy > 0.9, "The network did not learn its tasks."


def benchmark(device, n_rows):
    """Each solve on the CPU and on the device. Their objectives must agree within their gaps."""
    torch.manual_seed(0)
    x = torch.randn(n_rows, 128)
    scores = x[:, :16] @ torch.randn(16, 20) / 2 + torch.randn(n_rows, 20)
    labels = {
        "squared": scores,
        "logistic": (scores > 0).float(),
        "cross_entropy": scores.argmax(1),
    }
    yield f"{n_rows} x 128 in float32, 20 outputs, L21 at 0.1 of the largest strength"
    for loss, y in labels.items():
        regularizer = mtl.L21(0.1 * mtl.max_strength(x, y, mtl.L21(1.0), loss=loss))
        (host, slow), (there, fast) = (
            timed(partial(mtl.solve, x.to(each), y.to(each), regularizer, loss=loss))
            for each in ("cpu", device)
        )
        yield f"{loss}: {slow:.3f} s on the CPU, {fast:.3f} s on {device}, gap {there.gap:.1e}"
        slack = max(host.gap, there.gap) + 16 * torch.finfo(x.dtype).eps * host.objective
        assert there.converged, "The solve did not converge."
        assert abs(host.objective - there.objective) <= slack, "The two objectives differ."


def time_heads(device):
    """The cases that `make bench ARGS=launches` counts, timed against the plain loop."""
    with Arena(device, ROOT, peers=False) as arena:
        try:
            yield from heads(arena)
        except FileNotFoundError as error:
            yield f"Skipped: {error}"


def timed(solve):
    """The second of two solves. A solve waits for its device, since it returns numbers."""
    solve()
    began = time.perf_counter()
    return solve(), time.perf_counter() - began


def report(sections):
    """The Markdown text, and whether all went well. A failure does not stop the later sections."""
    lines, failed = [], []
    for title, section in sections.items():
        print(f"{title}...", file=sys.stderr, flush=True)
        lines += [f"### {title}", "```"]
        try:
            for line in section:
                lines.append(line)
        except Exception:
            failed.append(title)
            lines += traceback.format_exc().splitlines()
        lines += ["```", ""]
    lines.append(f"**Failed: {', '.join(failed)}.**" if failed else "**Everything passed.**")
    return "\n".join(lines).replace(str(ROOT), "."), not failed


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.gpu_report", description=__doc__)
    parser.add_argument("paths", nargs="*", default=["tests"], help="where to look for tests")
    parser.add_argument("--device", type=torch.device, help="by default CUDA, or else MPS")
    parser.add_argument("--rows", type=int, default=50_000, help="in the benchmark")
    options = parser.parse_args(arguments)
    if (device := options.device or find_gpu()) is None:
        sys.exit(f"No GPU: torch {torch.__version__} finds neither CUDA nor MPS. Nothing was run.")
    text, passed = report(
        {
            "Versions": describe(device),
            "Device tests": run_tests(device, options.paths),
            "Training": train(device),
            "Benchmark": benchmark(device, options.rows),
            "Heads": time_heads(device),
        }
    )
    print(f"## make test-gpu\n\n{text}")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
