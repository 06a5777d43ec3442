"""The Triton kernels compiled for a named card, and read with the tools in Triton's wheel. No card is needed."""

import itertools
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from compactseg.kernels import cuda, triton_kernels

TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16, "fp32": torch.float32}
KERNELS = ("softmax", "softmax_gradient", "best_class")
SIZES = ("voxels", "classes", "width", "row_stride", "stride", "grad_row_stride", "grad_stride")


def figures(name, capability, width, kind, channels_last):
    """As a launch on a whole patch specialises it: a stride of 1 is a constant, and all else divides by 16."""
    kernel = getattr(triton_kernels, name)
    constants = cuda.block_sizes(width, TYPES[kind])
    options = {"num_warps": constants.pop("num_warps"), **cuda.OPTIONS}
    unit = "stride" if channels_last else "row_stride"
    constants |= dict.fromkeys({unit, f"grad_{unit}"} & set(kernel.arg_names), 1)
    types = dict.fromkeys(SIZES, "i32") | dict.fromkeys(constants, "constexpr")
    types |= {"rows": f"*{kind}", "grad_rows": f"*{kind}", "weight": "*bf16", "own": "*i64", "best": "*i64"}
    signature = {each: types.get(each, "*fp32") for each in kernel.arg_names}
    aligned = {(at,): [["tt.divisibility", 16]] for at, each in enumerate(signature) if each not in constants}
    binary = triton.compile(
        ASTSource(kernel, signature, constants, aligned), GPUTarget("cuda", capability, 32), options
    )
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


if __name__ == "__main__":
    # With --all, every type and layout. The tests take each width in bf16, and the fullest blocks of the other types.
    cases = [(width, "bf16", True) for width in (16, 32, 64, 128)] + [(16, "fp16", False), (128, "fp32", False)]
    if "--all" in sys.argv:
        cases = list(itertools.product((16, 32, 64, 128), TYPES, (True, False)))
    for case, name in itertools.product(cases, KERNELS):
        found = figures(name, int(sys.argv[1]), *case)
        print(name, *case, found, flush=True)
        assert found["tensor core instructions"] > 0 == found["spilled"]
        assert found["shared"] <= 2**16
