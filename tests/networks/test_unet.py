import pytest
import torch
from monai.networks.nets import DynUNet

import compactseg as cs
from compactseg.kernels import pages


@pytest.mark.parametrize("gradients", [True, False])
def test_backbone_and_head_equal_monais_dynunet(gradients, monkeypatch):
    monkeypatch.setattr(pages, "_MAPPED_ANEW", 5000)
    shape = {"filters": [4, 6, 8], "strides": [[1, 1, 1], [2, 2, 1], [2, 2, 2]]}
    ours = cs.FeatureUNet(2, kernels=[[3] * 3] * 3, **shape).to(memory_format=torch.channels_last_3d)
    for parameter in ours.parameters():
        torch.nn.init.normal_(parameter)
    theirs = DynUNet(3, 2, 5, [3] * 3, upsample_kernel_size=shape["strides"][1:], **shape)
    assert not theirs.load_state_dict(ours.state_dict(), strict=False).unexpected_keys
    image = torch.randn(2, 2, 20, 12, 6)
    with torch.set_grad_enabled(gradients):
        torch.testing.assert_close(theirs.output_block(ours(image)[0]), theirs(image), rtol=1e-3, atol=1e-3)


def test_only_training_returns_the_coarse_levels():
    backbone = cs.FeatureUNet(1, filters=[4, 6, 8, 8], strides=[[1] * 3] + [[2] * 3] * 3, kernels=[[3] * 3] * 4)
    head = cs.CodeHead(4, cs.BinaryCodebook(5))
    image = torch.randn(1, 1, 16, 16, 16)
    network = cs.Segmenter(backbone, head, cs.HardDecoder(head), coarse_channels=[6])
    assert [output.shape[1:3] for output in network.features(image)] == [(3, 16), (3, 8)]
    assert network.eval()(image).shape == (1, 5, 16, 16, 16)


@pytest.mark.parametrize("is_lean", [False, True])
def test_in_bf16_a_level_of_two_planes_gets_the_gradient_of_fp32(is_lean):
    backbone = cs.FeatureUNet(1, filters=[32] * 3, strides=[[1] * 3, [2] * 3, [2] * 3], kernels=[[3] * 3] * 3)
    head = cs.OneHotHead(32, cs.OneHotCodebook(3))
    network = cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head))
    image = torch.randn(1, 1, 8, 16, 16)
    gradients = []
    for amp in (False, True):
        with torch.autocast("cpu", enabled=amp):
            features = (cs.lean(network) if is_lean else network).features(image)
        gradients += torch.autograd.grad(features.float().sin().sum(), backbone.bottleneck.conv2.conv.weight)
    assert (gradients[1] - gradients[0]).norm() < 0.3 * gradients[0].norm()
