"""Run the benchmarks and rewrite README_bench.md: `python -m benchmarks [NAME …]`.

A benchmark is a module whose docstring is its title and method, and whose `report()` returns its tables.
"""

import importlib
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

NAMES = ["networks", "training", "memory", "curves", "batches", "starts"]
PAGE = Path(__file__).parents[1] / "README_bench.md"
PACKAGES = ["torch", "numpy", "scipy", "torch-levenberg-marquardt", "optimistix", "jax"]


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def introduction():
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return f"""# Benchmarks

`pip install -e ".[benchmarks]" && python -m benchmarks` regenerates this page; add a name to redo one section. The
`curves` and `starts` sections need the [reference data](docs/architecture.md#tests).

Measured on {os.cpu_count()} cores ({processor()}), with Python {platform.python_version()}, {versions}.
Each ratio compares runs made in one process. On a shared machine ratios move by 10 to 20% between runs.
**CUDA is unmeasured.**

"""


def section(name):
    """Each benchmark has a process of its own, so that one's threads and heap do not slow the next."""
    title, _, method = importlib.import_module(f"benchmarks.{name}").__doc__.partition("\n")
    tables = subprocess.check_output([sys.executable, "-m", f"benchmarks.{name}"], text=True, cwd=PAGE.parent)
    print(tables, flush=True)
    return f"## {title.rstrip('.')}\n\n`python -m benchmarks {name}`\n\n{method.strip()}\n\n{tables.strip()}\n\n"


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; choose from {NAMES}")
    for name in names or NAMES:
        fresh = section(name)
        old = re.split(r"^(?=## )", PAGE.read_text(), flags=re.MULTILINE)[1:] if PAGE.exists() else []
        sections = {re.search(r"`python -m benchmarks (\w+)`", text)[1]: text.rstrip() + "\n\n" for text in old}
        sections[name] = fresh
        PAGE.write_text((introduction() + "".join(sections.get(each, "") for each in NAMES)).rstrip() + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
