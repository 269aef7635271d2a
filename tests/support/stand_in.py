"""Tests on a stand-in accelerator, which computes on the host under CUDA's rules on mixing devices.

It lives outside the repository, in $TORCHLM_TOOLS or in ../shared/tools; without it the tests skip. A backend cannot be
unregistered, nor registered after a backward pass, so the tests run in one child process.

    @on_stand_in
    def test_something(sim, other_arguments_that_pickle):
        x = torch.ones(3, device=sim.DEVICE)  # also sim.counts() and sim.emulate(no_float64=True)
"""

import functools
import importlib
import inspect
import multiprocessing
import os
import runpy
import shutil
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import pytest
import torch

from tests.support.data import ROOT

TOOLS = Path(os.environ.get("TORCHLM_TOOLS") or ROOT.parent / "tools")


def on_stand_in(test):
    """The test's first argument is the `stand_in_device` module. It must be defined at the top level of its file."""
    signature = inspect.signature(test)

    @functools.wraps(test)
    def remote(**arguments):
        if not (TOOLS / "stand_in_device").is_dir() or not shutil.which("g++"):
            pytest.skip(f"needs g++, and stand_in_device in {TOOLS}")
        if not torch.__version__.startswith("2.13."):
            pytest.skip("the stand-in device is written for torch 2.13")
        try:
            _child().submit(_run, inspect.getfile(test), test.__name__, arguments).result()
        except BrokenProcessPool:
            _child.cache_clear()
            raise

    remote.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    remote.on_device = test
    return remote


@functools.cache
def _child():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@functools.cache
def load():
    """Register the device in this process. The first call on a machine compiles it, while other processes wait."""
    import fcntl

    sys.path.append(str(TOOLS))
    with (Path(tempfile.gettempdir()) / "stand_in_device.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        return importlib.import_module("stand_in_device")


_module = functools.cache(runpy.run_path)


def _run(path, name, arguments):
    sim = load()
    test = _module(path)[name].on_device
    torch.set_num_threads(1)
    torch.manual_seed(0)
    sim.emulate()
    sim.counts()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            test(sim, **arguments)
        except pytest.fail.Exception as failure:  # It does not pickle.
            raise AssertionError(str(failure)) from failure
