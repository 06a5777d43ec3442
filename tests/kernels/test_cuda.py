"""The Triton kernels, in Triton's interpreter and through its compiler. Neither needs a GPU."""

import gc
import os
import sys

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from compactseg.kernels.choice import forced
from compactseg.kernels.reference import Reference
from compactseg.kernels.softmax import dense_softmax, streamed_softmax
from compactseg.kernels.trial import passes_trial
from compactseg.networks.layers import Conv3d, LeakyInstanceNorm
from tests.helpers import ROOT, shell
from tests.kernels import properties
from tests.networks.properties import with_random_norms

triton = pytest.importorskip("triton")

from compactseg.kernels import cuda, cuda_layers  # noqa: E402

pytestmark = pytest.mark.slow

LIKE = torch.zeros(0, 5)


@pytest.mark.parametrize("check", [properties.softmax, properties.argmax], ids=lambda check: check.__name__)
@pytest.mark.parametrize("seed", properties.SEEDS)
def test_it_equals_the_dense_definition(check, seed):
    # The interpreter takes milliseconds for each block, so large problems get large blocks.
    _, rows, weight, *_ = properties.layer(seed)
    halves = [max(16, triton.next_power_of_2(size) // 2) for size in (rows.shape[1], len(weight))]
    block = cuda.Block(halves[0], min(halves[1], 8192), 4)
    with forced(cuda.Cuda(block if rows.shape[1] * len(weight) > 2000 and max(halves) > 128 else None)):
        check(seed)


def test_programs_that_share_a_sum_take_several_blocks_each(monkeypatch):
    monkeypatch.setattr(cuda, "_PROGRAMS", 4)
    with forced(cuda.Cuda(cuda.Block(256, 64, 4))):
        properties.softmax(3)


@pytest.mark.parametrize(("dtype", "classes"), [(torch.bfloat16, 70), (torch.bfloat16, 130), (torch.float16, 70)])
def test_features_in_16_bits_get_the_sums_and_the_weights_gradient_of_32(dtype, classes):
    rows = torch.randn(2, 300, 20).to(dtype)
    rest = [torch.randint(classes, (2, 300)), torch.ones(2, 300)]
    layer = [torch.randn(classes, 20), torch.randn(classes)]
    with forced(cuda.Cuda()):
        properties.assert_agree(streamed_softmax, dense_softmax, [rows, *layer], rest)


@pytest.mark.parametrize(
    ("check", "seed"), [*((properties.norm, each) for each in range(4)), (properties.slab_layers, 0)]
)
def test_its_norms_equal_torchs(check, seed, monkeypatch):
    monkeypatch.setattr(cuda_layers, "_PROGRAMS", 6)
    with forced(cuda.Cuda()):
        check(seed)


def _with_norm():
    torch.manual_seed(0)
    norm = with_random_norms(LeakyInstanceNorm(70, 0.1))  # which takes two blocks of channels
    return torch.randn(2, 70, 3, 4, 2, requires_grad=True), norm, Conv3d(70, 2, 1, dtype=torch.float32)


@pytest.mark.parametrize("change", [lambda x: x, torch.relu_], ids=["as it is", "changed in place"])
def test_a_convolution_keeps_a_norms_result_only_if_it_cannot_be_made_again(change, monkeypatch):
    monkeypatch.setattr("compactseg.networks.layers.in_cpu_fp32", lambda _: False)
    x, norm, convolution = _with_norm()
    wanted = [x, *norm.parameters(), *convolution.parameters()]
    expected = torch.autograd.grad(convolution(change(norm._in_torch(x).clone())).sin().sum(), wanted)
    with forced(cuda.Cuda()):
        activated = change(norm(x))
        memory = StorageWeakRef(activated.untyped_storage())
        value = convolution(activated).sin().sum()
    del activated
    gc.collect()  # the interpreter leaves cycles
    assert memory.expired() == (change is not torch.relu_)
    torch.testing.assert_close(torch.autograd.grad(value, wanted), expected, atol=1e-4, rtol=1e-4)


def test_its_norm_has_second_derivatives():
    x, norm, _ = _with_norm()

    def second(normalise):
        (first,) = torch.autograd.grad(normalise(x).sin().sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), [x, norm.weight])

    with forced(cuda.Cuda()):
        torch.testing.assert_close(second(norm), second(norm._in_torch), atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize("capability", [80, 90])
def test_compiled_for_a_card_it_uses_the_tensor_cores_and_spills_nothing(capability, tmp_path):
    env = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    shell([sys.executable, "-m", "tests.kernels.ahead_of_time", capability], env=env, cwd=ROOT)


def test_kernels_that_are_right_pass_their_trial(terminal):
    state = torch.get_rng_state()
    assert passes_trial(cuda.Cuda(), LIKE, 70, [9])
    assert torch.equal(state, torch.get_rng_state())
    assert not terminal.readouterr().err


class WrongNorms(Reference):
    class Norms(cuda_layers.TritonNorms):
        def norm_terms(self, volumes, weight, bias, slope):
            return super().norm_terms(volumes, bias, weight, slope)

    norms = Norms()


class Wrong(Reference):
    def best_row(self, rows, weight, bias):
        return super().best_row(rows, weight, -bias)


class Broken(Reference):
    def softmax(self, *_):
        raise RuntimeError("no C compiler")


@pytest.mark.parametrize(
    ("kind", "cause"), [(Wrong, "wrong results"), (WrongNorms, "wrong results"), (Broken, "no C compiler")]
)
def test_a_kernel_that_is_wrong_or_broken_is_not_used(kind, cause, terminal):
    assert not passes_trial(kind(), LIKE, 70, [9])
    assert cause in terminal.readouterr().err
