"""`make arm`: the kernels of the wheel for Linux on Arm, under Debian's qemu-user and libc6-arm64-cross."""

import ctypes
import re
import struct
import subprocess
from collections import Counter
from pathlib import Path

import capstone
import lief
import pytest
import torch

from compactseg.kernels.choice import forced
from compactseg.kernels.cpu import Cpu
from platforms.wheels import SYSTEMS, zig_cc
from tests.kernels.properties import PROPERTIES, SEEDS

ARITHMETIC = re.compile("f(n?m(la|ls|ul|add|sub)|add|sub|max|maxnm|cmgt|cmge|cmp)")
# The functions of the softmax, the argmax and the convolutions, whose inner loops hold no scalar arithmetic.
HOT = """score argmax_part add_to_rows add_to_weights spread_inputs collect_outputs kernel_part direct_part
direct_gradient_part upsampling_part norm_part""".split()
TREES = ["path_part", "path_backward_part", "descend_part", "bit_sums_part"]  # these add up a path number by number


class Emulated:
    """Each field travels as its value and a size in bytes. Where that is not 0, so many bytes of a tensor follow."""

    lanes = 4

    def __init__(self, command):
        self.command = command

    def call(self, name, fields):
        message = struct.pack("q", len(fields))
        spans = []
        for field in fields:
            if isinstance(field, torch.Tensor):
                last = sum((size - 1) * stride for size, stride in zip(field.shape, field.stride(), strict=True))
                spans.append((field.data_ptr(), (last + 1) * field.element_size()))
                message += struct.pack("qq", 0, spans[-1][1]) + ctypes.string_at(*spans[-1])
            else:
                message += struct.pack("qq", field or 0, 0)
        answer = subprocess.run([*self.command, name], input=message, capture_output=True, check=True).stdout
        for address, size in spans:
            ctypes.memmove(address, answer[:size], size)
            answer = answer[size:]


@pytest.fixture(scope="module")
def emulated(unpacked):
    folder = unpacked("arm")
    zig_cc(SYSTEMS["arm"], "-O2", Path(__file__).with_name("replay.c"), "-o", folder / "replay")
    library = folder / "compactseg" / "kernels" / "_base.abi3.so"
    return Cpu("neon", Emulated(["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", folder / "replay", library]))


@pytest.mark.parametrize("check", PROPERTIES, ids=lambda check: check.__name__)
def test_it_equals_the_dense_definition(check, emulated):
    with forced(emulated):
        for seed in SEEDS:
            check(seed)


def inner_loops(binary, function):
    """The instructions of each loop that holds no other."""
    code = bytes(binary.get_content_from_virtual_address(function.value, function.size))
    steps = list(capstone.Cs(capstone.CS_ARCH_ARM64, capstone.CS_MODE_ARM).disasm_lite(code, 0))
    jumps = [(int(rest.rpartition("#")[2], 0), at) for at, _, name, rest in steps if re.match(r"b\.|[ct]bn?z", name)]
    loops = [(start, end) for start, end in jumps if 0 <= start <= end]
    inner = [
        each
        for each in loops
        if not any(other != each and each[0] <= other[0] <= other[1] <= each[1] for other in loops)
    ]
    return [steps[start // 4 : end // 4 + 1] for start, end in inner]


def test_the_inner_loops_are_vector_instructions(unpacked):
    binary = lief.parse(unpacked("arm") / "compactseg" / "kernels" / "_base.abi3.so")
    counts = {}
    for function in (each for each in binary.symtab_symbols if each.is_function and each.size):
        steps = [step for loop in inner_loops(binary, function) for step in loop]
        counts[function.name] = Counter(rest[0] == "v" for _, _, name, rest in steps if ARITHMETIC.fullmatch(name))
    assert {name: counts[name][False] for name in HOT if counts[name][False] or not counts[name][True]} == {}
    assert all(counts[name][True] for name in TREES)
    total = sum(counts.values(), Counter())
    print(f"{total[True]} of the {total.total()} arithmetic instructions in inner loops work on vectors")
    assert total[True] > 0.98 * total.total()
