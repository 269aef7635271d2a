"""Write the GPU's kernel for each model of the batch benchmark: `python -m benchmarks.ptx FOLDER`. It needs no GPU.

`ptxas -v -arch sm_90 FILE` then shows the registers, the stack and the spills of one.
"""

import argparse
import re
from pathlib import Path
from unittest import mock

import torchlm
from benchmarks.batches import problems
from torchlm.basics.jit import ptx_of
from torchlm.batch.compilation import Compiler
from torchlm.native.cuda.program import program_of
from torchlm.native.kernel import NativeKernel


class Printed(Exception):
    """Takes the place of a kernel's machine code, and ends the fit with its PTX."""


def ptx(*arguments, **options):
    """Of the kernel that fit_batch(*arguments, **options) would load on a GPU."""

    def printed(_, graph):
        raise Printed(ptx_of(program_of(graph).text))

    with (
        mock.patch.object(NativeKernel, "_compile", printed),
        mock.patch.object(Compiler, "_once", lambda _, form, build: build(NativeKernel)),
    ):
        try:
            torchlm.fit_batch(*arguments, compile=True, **options)
        except Printed as text:
            return str(text)
    raise RuntimeError("the model does not compile")


def write(folder):
    """Returns the paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, *arguments in problems(10):
        paths.append(folder / (re.sub(r"\W+", "_", name.partition(",")[0].replace(" × ", "x").lower()) + ".ptx"))
        paths[-1].write_text(ptx(*arguments))
    return paths


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    print(*write(parser.parse_args().folder), sep="\n")
