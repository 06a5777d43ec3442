"""The Triton kernels, in Triton's interpreter and through its compiler. Neither needs a GPU."""

import os
import sys

import pytest
import torch

from compactseg.kernels.choice import forced
from compactseg.kernels.reference import Reference
from compactseg.kernels.trial import passes_trial
from tests.helpers import ROOT, shell
from tests.kernels import properties

triton = pytest.importorskip("triton")

from compactseg.kernels import cuda, triton_kernels  # noqa: E402

pytestmark = pytest.mark.slow

LIKE = torch.zeros(0, 5)


@pytest.mark.parametrize("check", [properties.softmax, properties.argmax], ids=lambda check: check.__name__)
@pytest.mark.parametrize("seed", properties.SEEDS)
def test_it_equals_the_dense_definition(check, seed):
    # The interpreter takes milliseconds for each block, so large problems get large blocks.
    _, rows, weight, *_ = properties.layer(seed)
    blocks = {"VOXELS": 1024} if rows.shape[1] > 400 else {"CLASSES": 8192 if len(weight) > 2000 else 512}
    with forced(cuda.Cuda(blocks if rows.shape[1] * len(weight) > 20_000 else None)):
        check(seed)


def test_programs_that_share_a_sum_take_several_blocks_each(monkeypatch):
    monkeypatch.setattr(cuda, "_PROGRAMS", 4)
    with forced(cuda.Cuda({"VOXELS": 256})):
        properties.softmax(3)


def compile_all(capability):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    sizes = ("voxels", "classes", "width", "row_stride", "stride", "grad_row_stride", "grad_stride")
    for width, rows in {75: [(32, "*fp16"), (128, "*fp32")], 80: [(32, "*bf16")], 90: [(16, "*fp32")]}[capability]:
        blocks = cuda.block_sizes(width)
        types = dict.fromkeys(sizes, "i32") | dict.fromkeys(blocks, "constexpr")
        types |= {"rows": rows, "grad_rows": rows, "own": "*i64", "best": "*i64"}
        for name in ("log_probabilities", "volumes", "rows_gradient", "layer_gradient", "best_class"):
            kernel = getattr(triton_kernels, name)
            source = ASTSource(kernel, {each: types.get(each, "*fp32") for each in kernel.arg_names}, blocks)
            binary = triton.compile(source, target=GPUTarget("cuda", capability, 32), options={"num_stages": 1})
            assert binary.metadata.shared <= 2**16
            print(name, binary.asm["cubin"][1:4].decode())


@pytest.mark.parametrize("capability", [75, 80, 90])
def test_it_compiles_for_a_gpu(capability, tmp_path):
    code = f"from tests.kernels.test_cuda import compile_all; compile_all({capability})"
    env = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    assert shell([sys.executable, "-c", code], env=env, cwd=ROOT).count(" ELF") == (10 if capability == 75 else 5)


@pytest.mark.parametrize("faster", [False, True])
def test_a_kernel_that_is_right_is_used_only_if_it_is_faster(faster, monkeypatch, terminal):
    ticks = iter([0, 5] * 4 + [0, 4 if faster else 6] * 3)
    monkeypatch.setattr("compactseg.kernels.trial.time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    state = torch.get_rng_state()
    assert passes_trial(cuda.Cuda(), LIKE, 70, 9) == faster
    assert torch.equal(state, torch.get_rng_state())
    assert not terminal.readouterr().err


class Wrong(Reference):
    def best_row(self, rows, weight, bias):
        return super().best_row(rows, weight, -bias)


class Broken(Reference):
    def softmax(self, *_):
        raise RuntimeError("no C compiler")


@pytest.mark.parametrize(("kind", "cause"), [(Wrong, "wrong results"), (Broken, "no C compiler")])
def test_a_kernel_that_is_wrong_or_broken_is_not_used(kind, cause, terminal):
    assert not passes_trial(kind(), LIKE, 70, 9)
    assert cause in terminal.readouterr().err
