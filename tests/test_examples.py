"""Every example runs without a warning, prints something and saves its picture."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

FOLDER = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield lambda name: runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    torch.set_default_dtype(torch.float32)
    plt.close("all")


# What an example must have found, from the variables that it leaves.
FINDINGS = {
    "concrete": lambda v: (
        v["optimizer"].last.jacobian == "layers" and v["error"] < 6 and any(Path("runs").rglob("events*"))
    ),
    "oscillator": lambda v: v["result"].success and abs(v["model"].frequency.item() - 3) < 0.03,
    "poisson": lambda v: v["result"].history[-1].jacobian == "layers" and v["error"].abs().max() < 1e-3,
    "diffusivity": lambda v: (
        v["optimizer"].last.jacobian == "layers" and abs(v["estimates"][-1] - 0.15) < 3 * v["error"] < 0.005
    ),
    "prediction_band": lambda v: 0.9 < v["covered"] <= 1 and v["spread"][0] > 2 * v["spread"][100],
    "global_fit": lambda v: v["fit"].success and abs(v["fit"].params["km"] - 0.8) < 3 * v["fit"].stderr["km"],
    "bundle_adjustment": lambda v: v["result"].success and v["optimizer"].last.solver == "schur" and v["error"] < 0.6,
    "pose_graph": lambda v: v["result"].success and v["optimizer"].last.jacobian == "sparse" and v["error"] < 0.3,
    "spectrum": lambda v: v["fit"].success and abs(v["area"] - 900) < 3 * v["error"],
    "digits": lambda v: (v["answers"] == v["labels"][v["test"]]).float().mean() >= 0.97,
}


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_an_example_prints_its_answer_and_saves_its_picture(name, run, capsys):
    variables = run(name)
    assert capsys.readouterr().out.strip() and Path(f"{name}.png").stat().st_size > 5000
    if name in FINDINGS:
        assert FINDINGS[name](variables)


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named for Linux")
def test_two_ranks_under_torchrun_reach_the_cost_of_one_process(run):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    output = subprocess.check_output(
        [*launcher, "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", FOLDER / "distributed.py"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        text=True,
        timeout=300,
    )
    assert output.count(f"of 2: 2000 points, cost over all ranks {run('distributed')['result'].cost:.6e}") == 2
