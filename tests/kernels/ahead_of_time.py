"""The Triton kernels compiled for a named card, and read with the tools in Triton's wheel. No card is needed."""

import itertools
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from compactseg.kernels import cuda

SHARED = 99 * 1024  # the least that a card with bf16 gives a program
TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16, "fp32": torch.float32}


def compiled_by(work):
    """The kernels that the work launches, by their names. They are compiled for its arguments, and not run."""
    found = []
    run = triton.JITFunction.run

    def only_compile(kernel, *arguments, warmup, **options):
        found.append((kernel.__name__, run(kernel, *arguments, warmup=True, **options)))

    with mock.patch.object(triton.JITFunction, "run", only_compile):
        work()
    return found


def figures(binary):
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        listing = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", file.name], text=True
        )
    return {
        "registers": int(re.search(r"REG:(\d+)", listing)[1]),
        "spilled": int(re.search(r"STACK:(\d+)", listing)[1]),
        "shared": binary.metadata.shared,
        "tensor core instructions": len(re.findall(r"\bHG?MMA\.", listing)),
    }


def head(width, kind, channels_last, classes):
    rows = torch.empty(2, 256, width) if channels_last else torch.empty(2, width, 256).mT
    layer = rows.to(TYPES[kind]), torch.empty(classes, width), torch.empty(classes)
    mask = torch.empty(2, 256)
    _, volumes, notes = cuda.Cuda().softmax(*layer, mask.long(), mask)
    cuda.Cuda().softmax_gradient(*layer, mask.long(), mask, notes, mask, volumes)
    cuda.Cuda().best_row(layer[0][0], *layer[1:])


def aim_at(capability):
    target = GPUTarget("cuda", capability, 32)
    card = SimpleNamespace(get_current_device=int, get_current_stream=int, get_current_target=lambda: target)
    triton.runtime.driver.set_active(card)


if __name__ == "__main__":
    aim_at(int(sys.argv[1]))
    # With --all, every type and layout. The tests take each width in bf16, and the fullest blocks of the other types.
    cases = [(width, "bf16", True, 145) for width in (16, 32, 64, 128)]
    cases += [(32, "bf16", True, 108), (16, "fp16", False, 145), (128, "fp32", False, 145)]
    if "--all" in sys.argv:
        cases = list(itertools.product((16, 32, 64, 128), TYPES, (True, False), (9, 108, 145)))
    faults = []
    for case in cases:
        for name, binary in compiled_by(lambda case=case: head(*case)):
            if name != "split_layer":
                found = figures(binary)
                print(name, *case, found, flush=True)
                if found["spilled"] or not found["tensor core instructions"] or found["shared"] > SHARED:
                    faults.append((name, *case))
    assert not faults, faults
