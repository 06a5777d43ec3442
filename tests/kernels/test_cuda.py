"""The Triton kernels, in Triton's interpreter and through its compiler. Neither needs a GPU."""

import os
import sys

import pytest
import torch

from compactseg.kernels.choice import forced
from compactseg.kernels.reference import Reference
from compactseg.kernels.softmax import dense_softmax, streamed_softmax
from compactseg.kernels.trial import passes_trial
from tests.helpers import ROOT, shell
from tests.kernels import properties

triton = pytest.importorskip("triton")

from compactseg.kernels import cuda  # noqa: E402

pytestmark = pytest.mark.slow

LIKE = torch.zeros(0, 5)


@pytest.mark.parametrize("check", [properties.softmax, properties.argmax], ids=lambda check: check.__name__)
@pytest.mark.parametrize("seed", properties.SEEDS)
def test_it_equals_the_dense_definition(check, seed):
    # The interpreter takes milliseconds for each block, so large problems get large blocks.
    _, rows, weight, *_ = properties.layer(seed)
    halves = [max(16, triton.next_power_of_2(size) // 2) for size in (rows.shape[1], len(weight))]
    blocks = {"VOXELS": halves[0], "CLASSES": min(halves[1], 8192)}
    with forced(cuda.Cuda(blocks if rows.shape[1] * len(weight) > 2000 and max(halves) > 128 else None)):
        check(seed)


def test_programs_that_share_a_sum_take_several_blocks_each(monkeypatch):
    monkeypatch.setattr(cuda, "_PROGRAMS", 4)
    with forced(cuda.Cuda({"VOXELS": 256})):
        properties.softmax(3)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_features_in_16_bits_get_the_sums_and_the_weights_gradient_of_32(dtype):
    rows = torch.randn(2, 300, 20).to(dtype)
    rest = [torch.randint(70, (2, 300)), torch.ones(2, 300)]
    with forced(cuda.Cuda()):
        properties.assert_agree(streamed_softmax, dense_softmax, [rows, torch.randn(70, 20), torch.randn(70)], rest)


@pytest.mark.parametrize("capability", [80, 90])
def test_compiled_for_a_card_it_uses_the_tensor_cores_and_spills_nothing(capability, tmp_path):
    env = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    shell([sys.executable, "-m", "tests.kernels.ahead_of_time", capability], env=env, cwd=ROOT)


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
