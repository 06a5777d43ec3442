"""A lean network has the plain one's outputs and gradients, in less memory."""

import copy

import numpy as np
import pytest
import torch
from monai.networks import nets

import compactseg as cs
from compactseg.kernels import slabs
from compactseg.kernels.back_end import Activated
from compactseg.kernels.choice import back_end_for
from compactseg.kernels.pages import reused_memory
from tests.networks.properties import assert_same_in_place, assert_same_step, draw_unet, with_random_norms
from tests.tensor_memory import TensorMemory


@pytest.mark.parametrize("seed", range(24))
def test_outputs_and_gradients_are_the_plain_networks(seed, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_VALUES", [1, 2**23][seed % 4 == 0])
    network, image = draw_unet(np.random.default_rng(seed), torch.float64)
    assert_same_step(network, cs.lean(network, recompute=seed % 3 > 0), image, 1e-9)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("dtype", "widths", "tolerance"), [(torch.float64, (2, 3), 1e-9), (torch.float32, (16,), 1e-2)]
)
def test_convolutions_that_overwrite_their_input_give_the_same_outputs(seed, dtype, widths, tolerance):
    network, image = draw_unet(np.random.default_rng(seed), dtype, widths)
    assert_same_in_place(network, cs.lean(network), image, tolerance)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d])
@pytest.mark.parametrize("depth", [1, 4, 14])
@torch.no_grad()
def test_a_chain_of_convolutions_moves_to_and_fro_in_one_piece_of_memory(monkeypatch, layout, depth):
    monkeypatch.setattr(slabs, "WORTH_OVERWRITING", 0)
    monkeypatch.setattr(slabs, "SLAB_VALUES", 1)
    monkeypatch.setattr(slabs, "memory_format", lambda device: layout)
    weight = torch.randn(3, 3, 3, 3, 3, dtype=torch.float64)
    expected = torch.randn(1, 3, depth, 5, 6, dtype=torch.float64)
    with reused_memory():
        first = slabs.empty_sample(weight, *expected.shape[1:]).copy_(expected)
        values = first
        for _ in range(3):
            source = slabs.Source(Activated(values))
            values, _ = slabs.convolve(back_end_for(values), [source], weight, [1, 1, 1], spent=True)
            expected = torch.nn.functional.conv3d(expected, weight, padding=1)
            torch.testing.assert_close(values, expected)
            assert values.untyped_storage().data_ptr() == first.untyped_storage().data_ptr()


def test_it_has_the_same_state_and_leaves_the_given_network_alone():
    network, image = draw_unet(np.random.default_rng(1), torch.float32)
    before = list(network.modules())
    thin = cs.lean(network)
    assert list(network.modules()) == before
    assert list(thin.state_dict()) == list(network.state_dict())
    assert all(ours is theirs for ours, theirs in zip(thin.parameters(), network.parameters(), strict=True))
    twin = copy.deepcopy(thin).eval()
    next(network.parameters()).data += torch.randn_like(next(network.parameters()))
    assert not torch.allclose(twin(image), thin.eval()(image))
    torch.testing.assert_close(thin(image), network.eval()(image), atol=1e-3, rtol=1e-3)


def test_a_second_backward_pass_gives_the_same_and_a_second_derivative_is_refused():
    network, image = draw_unet(np.random.default_rng(2), torch.float64)
    loss = cs.lean(network).eval()(image).square().sum()
    first, second = (torch.autograd.grad(loss, [*network.backbone.parameters()], retain_graph=True) for _ in "ab")
    torch.testing.assert_close(first, second)
    with pytest.raises(cs.InputError, match="no second derivatives"):
        torch.autograd.grad(loss, [*network.backbone.parameters()], create_graph=True)


def test_frozen_layers_get_no_gradient_and_the_others_theirs():
    network, image = draw_unet(np.random.default_rng(3), torch.float64)
    network.backbone.input_block.requires_grad_(False)
    assert_same_step(network, cs.lean(network), image, 1e-9)


def test_under_autocast_it_is_as_near_to_the_truth_as_the_plain_network(monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_VALUES", 1)
    network, image = draw_unet(np.random.default_rng(5), torch.float32)

    def step(model, in_16_bits):
        with torch.autocast("cpu", torch.bfloat16, enabled=in_16_bits):
            output = model.eval()(image)
        assert output.dtype == (torch.bfloat16 if in_16_bits else torch.float32)
        gradients = torch.autograd.grad(output.float().sin().sum(), [*network.backbone.parameters()])
        return torch.cat([each.flatten() for each in gradients])

    truth = step(network, False)
    assert (step(cs.lean(network), True) - truth).norm() < 2 * (step(network, True) - truth).norm()


@pytest.mark.slow
def test_it_runs_inside_a_compiled_step():
    network, image = draw_unet(np.random.default_rng(6), torch.float64)
    assert_same_step(network, torch.compile(cs.lean(network), backend="aot_eager"), image, 1e-9)


def test_sizes_that_the_strides_do_not_divide_are_refused():
    network, _ = draw_unet(np.random.default_rng(7), torch.float32)
    with pytest.raises(cs.InputError, match="sizes that its strides divide"):
        cs.lean(network)(torch.zeros(1, network.backbone.in_channels, 13, 13, 13))


OTHERS = {
    "SegResNet": lambda: nets.SegResNet(init_filters=8, out_channels=5, blocks_down=(1, 1), blocks_up=(1,)),
    "batch norms and dropout": lambda: nets.BasicUNet(3, 1, 5, (4,) * 6, norm="batch", dropout=0.3),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_network_gets_checkpoints(name):
    network = with_random_norms(cs.streamed(OTHERS[name]().double()))
    twin = cs.lean(copy.deepcopy(network))
    image = torch.randn(2, 1, 32, 16, 16, dtype=torch.float64)
    held = []
    for each in (network, twin):
        torch.manual_seed(0)
        with TensorMemory() as memory:
            loss = each(image).square().sum()
        held.append(memory.now)
        loss.backward()
    torch.testing.assert_close(twin.state_dict(), network.state_dict())
    torch.testing.assert_close(*([each.grad for each in model.backbone.parameters()] for model in (twin, network)))
    assert held[1] < 0.7 * held[0]


def test_the_papers_network_stores_about_five_of_its_largest_tensors_and_two_without_gradients(monkeypatch):
    monkeypatch.setattr(slabs, "slab_values", lambda _: slabs.SLAB_VALUES)  # as on a CPU
    with torch.device("meta"):
        backbone = cs.FeatureUNet(
            4, filters=[32, 64, 128, 256, 320, 320], strides=[[1] * 3] + [[2] * 3] * 5, kernels=[[3] * 3] * 6
        )
        head = cs.OneHotHead(32, cs.OneHotCodebook(108))
        network = cs.lean(cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head)))
        image = torch.empty(1, 4, 128, 128, 128)
    largest = 32 * 128**3 * 4
    with TensorMemory() as memory:
        (2 * network.features(image).mean(1, keepdim=True)).sum().backward()
    assert memory.peak < 5.2 * largest
    with TensorMemory() as memory, torch.no_grad():
        network(image)
    assert memory.peak < 2 * largest
