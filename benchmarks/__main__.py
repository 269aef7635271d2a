"""Run the benchmarks and rewrite README_bench.md: `python -m benchmarks [NAME …]`.

A benchmark is a module whose docstring is its title and method, and whose `report()` returns its tables.
"""

import argparse
import importlib
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import table

NAMES = [
    *("networks", "layers", "training", "physics", "memory", "sparse"),
    *("verdicts", "curves", "small_fits", "global_fits", "batches", "odes", "constraints", "starts"),
]
ON_DEVICES = ["networks", "layers", "training", "physics", "sparse", "verdicts", "batches"]
HEADLINES = [  # The name, the start of the rows, the column and the section.
    (
        "A step over torch-levenberg-marquardt's, at 61, 481, 2,041 and 17,793 parameters, float32",
        r"[\d-]+, [\d,]+ \| float32",
        4,
        "networks",
    ),
    ("L-BFGS's error over ours on Poisson's equation", "Poisson", 3, "physics"),
    ("Time over Ceres's on Ladybug, M3500 and sphere2500", "ladybug|M3500|sphere", 3, "sparse"),
    (
        "False successes of 2,000 in each of our six entry points",
        r"(?:fit|fit_batch|curve_fit|least_squares|solve|minimize) \|",
        2,
        "verdicts",
    ),
    ("The same in SciPy's `least_squares` and `curve_fit`", "SciPy", 2, "verdicts"),
    (
        "NIST's 54 runs that reach 6 digits: torchlm; SciPy's trf",
        r"torchlm LM, torch model \||SciPy trf \|",
        3,
        "curves",
    ),
    ("A small fit in a loop, over SciPy's default: NumPy; torch", "Decay, 3", 2, "small_fits"),
    ("The same before it is compiled, over SciPy's trf", "Decay, 3", 5, "small_fits"),
    ("A warm fit of five ODE models: SciPy's time over ours", "pinene|gasoil|methanol|lynx|boehm", 6, "odes"),
    ("200 groups with shared parameters", "200 groups", 2, "global_fits"),
    ("Spots of 5 × 5 and 11 × 11 pixels, over a SciPy loop", r"\d+ × \d+ spots \| \d", 3, "batches"),
    ("Mixtures of five fractions, over a loop of SLSQP", "Sum to one", 2, "constraints"),
]
PAGE = Path(__file__).parents[1] / "README_bench.md"
PACKAGES = ["torch", "numpy", "scipy", "torch-levenberg-marquardt", "lmfit", "odrpack", "optimistix", "jax"]
PACKAGES += ["diffrax", "casadi"]


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def introduction(headlines):
    return f"""# Benchmarks

{headlines}

`pip install -e ".[benchmarks]" && python -m benchmarks` regenerates this page; add a name to redo one section. The
`sparse`, `curves` and `starts` sections need the [reference data](docs/architecture.md#tests). `--device cuda` first
checks every feature on that device against the CPU, and then measures there, into a page of its own.

Each ratio compares runs made in one process. Ratios of times commonly move by 10 to 20% between runs, and by up to a
factor of two between machines or on a busy one.

"""


def machine():
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return f"Measured on {os.cpu_count()} cores ({processor()}), with Python {platform.python_version()}, {versions}."


def section(name):
    """Each benchmark has a process of its own, so that one's threads and heap do not slow the next."""
    title, _, method = importlib.import_module(f"benchmarks.{name}").__doc__.partition("\n")
    tables = subprocess.check_output([sys.executable, "-m", f"benchmarks.{name}"], text=True, cwd=PAGE.parent)
    print(tables, flush=True)
    parts = f"## {title.rstrip('.')}", f"`python -m benchmarks {name}`", method.strip(), tables.strip(), machine()
    return "\n\n".join(parts) + "\n\n"


def summary(page):
    """One row for each headline, which is read from the tables below so that it cannot differ from them."""

    def cells(label, column, section):
        text = next((each for each in page if f"`python -m benchmarks {section}`" in each), "")
        rows = [line.strip("| ").split(" | ") for line in text.splitlines() if re.match(rf"\| (?:{label})", line)]
        return "; ".join(row[column].replace("**", "") for row in rows if len(row) > column)

    return table(["Measure", "Figure"], [[name, cells(*where)] for name, *where in HEADLINES])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--device", default="cpu")
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; choose from {NAMES}")
    os.environ["TORCHLM_DEVICE"], page = given.device, PAGE
    if given.device != "cpu":
        subprocess.check_call([sys.executable, "-m", "pytest", "-q", "-k", "cuda or gpu"], cwd=PAGE.parent)
        page = PAGE.with_stem(f"{PAGE.stem}_{given.device.replace(':', '')}")
    for name in given.names or (NAMES if given.device == "cpu" else ON_DEVICES):
        fresh = section(name)
        old = re.split(r"^(?=## )", page.read_text(), flags=re.MULTILINE)[1:] if page.exists() else []
        sections = {re.search(r"`python -m benchmarks (\w+)`", text)[1]: text.rstrip() + "\n\n" for text in old}
        ordered = [(sections | {name: fresh}).get(each, "") for each in NAMES]
        page.write_text((introduction(summary(ordered)) + "".join(ordered)).rstrip() + "\n")


if __name__ == "__main__":
    main()
