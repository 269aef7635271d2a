"""Imports point down and in no circle, private names of torch have one file, and heavy packages load late."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torchlm

PACKAGE = Path(torchlm.__file__).parent
LAYERS = ["__init__", "optim", "fitting", "scipy", "results", "batch", "starts", "models", "solver", "logs"]
LAYERS += ["inference", "jacobians", "linear", "ode", "native", "problem", "tracing", "residuals", "basics", "legacy"]
FILES = sorted(PACKAGE.rglob("*.py"))


def nodes(file):
    return ast.walk(ast.parse(file.read_text()))


def imports(file):
    for node in nodes(file):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = [
        (file.name, name)
        for file in FILES
        for name in imports(file)
        if name.startswith("torchlm.")
        and LAYERS.index(name.split(".")[1]) < LAYERS.index(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    ]
    assert upward == []


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checkers, count too."""
    modules = {".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file for file in FILES}
    modules = {name.removesuffix(".__init__"): file for name, file in modules.items()}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(file)} & modules.keys()
        for module, file in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)  # A circle raises CycleError.


def test_only_declared_packages_are_imported():
    used = {name.split(".")[0] for file in FILES for name in imports(file)} - sys.stdlib_module_names
    assert used <= {
        "torchlm",
        "torch",
        "numpy",
        "scipy",
        "llvmlite",
        "tqdm",
        "matplotlib",
        "pandas",
        "cloudpickle",
        "psutil",
    }


def test_powers_of_the_precision_have_one_home():
    powers = [
        f"{file.name}: {ast.unparse(node)}"
        for file in set(FILES) - {PACKAGE / "basics" / "tolerances.py"}
        for node in nodes(file)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and ast.unparse(node.left).endswith("eps")
    ]
    assert powers == []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_private_names_of_other_packages_are_used_in_one_file():
    """A private attribute is ours if the package defines that name somewhere."""
    ours = {"_replace", "_asdict", "_fields", "_make"}
    for node in (node for file in FILES for node in nodes(file)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            ours.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            ours.add(getattr(node, "attr", None) or getattr(node, "id", None))
    foreign = []
    for file in set(FILES) - {PACKAGE / "basics" / "torch_private.py"}:
        foreign += [(file.name, name) for name in imports(file) if any(map(is_private, name.split(".")))]
        for node in nodes(file):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in ours:
                foreign.append((file.name, node.attr))
            if isinstance(node, ast.Constant) and str(node.value).startswith(("torch._", "_saved")):
                foreign.append((file.name, node.value))
    assert foreign == []


def test_type_checkers_see_the_names_that_load_lazily():
    assert {name.rpartition(".")[2] for name in imports(PACKAGE / "__init__.py") if "torchlm" in name} - {
        "FormerModules"
    } == set(torchlm.__all__)


def test_importing_loads_nothing_heavy():
    names = "LevenbergMarquardt, Uncertainty, fit, fit_batch, compare, models, residuals"  # A `Result` is SciPy's kind.
    script = f"import sys, torch; old = set(sys.modules); from torchlm import {names}; print(*set(sys.modules) - old)"
    added = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = ("tensorboard", "matplotlib", "scipy", "llvmlite", "pandas", "sympy", "torch._dynamo", "torch._inductor")
    assert "torchlm.optim" in added and [name for name in added if name.startswith(heavy)] == []


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    result = torchlm.least_squares(lambda x: x - 1, [0.0])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plots\]"):
        result.plot_history()
