import nibabel as nib
import numpy as np
import pytest
import torch
from monai.inferers import sliding_window_inference
from monai.losses import DiceCELoss
from monai.networks import nets
from torch import nn

import compactseg as cs
from compactseg.foreign.running import foreign_precision
from tests.helpers import SHARED, needs_shared

DYNAMIC = {"kernel_size": [3] * 4, "strides": [1, 2, 2, 2], "upsample_kernel_size": [2] * 3, "filters": [4, 6, 8, 8]}
NETWORKS = {
    "SegResNet": lambda: nets.SegResNet(in_channels=2, out_channels=7),
    "DynUNet": lambda: nets.DynUNet(3, 2, 7, **DYNAMIC),
    "BasicUNet": lambda: nets.BasicUNet(3, 2, 7, (4, 4, 4, 4, 4, 6)),
    "UNETR": lambda: nets.UNETR(2, 7, (32, 32, 48), feature_size=4, hidden_size=12, mlp_dim=8, num_heads=2),
    "SwinUNETR": lambda: nets.SwinUNETR(2, 7, feature_size=12, depths=(1, 1, 1, 1), window_size=2),
    "MedNeXt": lambda: nets.MedNeXt(3, 4, 2, 7, kernel_size=3, blocks_down=(1, 1), blocks_up=(1, 1)),
    "UNet": lambda: nets.UNet(3, 2, 7, (4, 8), (2,)),
    "2D": lambda: nets.DynUNet(2, 2, 7, **DYNAMIC),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_cut_network_trains_and_segments_as_the_whole_one_and_shares_its_weights(name):
    network = NETWORKS[name]()
    image = torch.randn(1, 2, 32, 32, 64 if name == "SwinUNETR" else 48)
    image = image[..., 0] if name == "2D" else image
    target = torch.randint(7, (1, 1, *image.shape[2:]))
    state = torch.get_rng_state()
    cut = cs.streamed(network)
    assert torch.equal(torch.get_rng_state(), state)
    assert set(cut.parameters()) == set(network.parameters())
    assert all(layer.training for layer in (*network.modules(), cut))
    scores = network(image)
    features = cut(image)
    losses = (
        DiceCELoss(include_background=False, softmax=True, to_onehot_y=True)(scores, target),
        cs.StreamedDiceCELoss(cut.head)(features, target),
    )
    sides = [(loss, torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)) for loss in losses]
    torch.testing.assert_close(*sides, atol=1e-4, rtol=1e-3)
    assert (cut.decode(features) == scores.argmax(1, keepdim=True)).float().mean() > 0.9999


def test_deep_supervision_becomes_coarse_heads():
    network = nets.DynUNet(3, 1, 7, deep_supervision=True, deep_supr_num=2, **DYNAMIC)
    image = torch.randn(1, 1, 16, 16, 16)
    network(image)
    cut = cs.streamed(network)
    assert [each.shape[1:3] for each in cut.features(image)] == [(4, 16), (6, 8), (8, 4)]
    cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(cut.head), cut.coarse_heads)(
        cut(image), torch.randint(7, (1, 1, 16, 16, 16))
    ).backward()
    assert all(parameter.grad is not None for parameter in network.parameters())
    assert network(image).shape[1:3] == (3, 7)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ([nn.Conv3d(4, 5, 1), nn.Upsample(scale_factor=2)], "doesn't come from"),
        ([nn.Conv3d(4, 5, 3, padding=1), nn.Softmax(1)], "such as a softmax"),
        ([nn.Conv3d(4, 5, 1), nn.Softmax(1)], "such as a softmax"),
        ([nn.Conv3d(4, 5, 1), nn.ReLU(inplace=True)], "such as a softmax"),
        ([nn.Conv3d(4, 5, 1), nn.InstanceNorm3d(5)], "such as a softmax"),
        ([nn.Conv3d(4, 5, 1), nn.Flatten()], "not a tensor of"),
        ([nn.Conv3d(4, 1, 1)], "one output channel"),
    ],
)
def test_a_cut_that_would_change_the_scores_is_refused_with_the_reason(last, cause):
    with pytest.raises(cs.InputError, match=f"Sequential can't be streamed: .*{cause}"):
        cs.streamed(nn.Sequential(nn.Conv3d(1, 4, 3, padding=1), *last))


@needs_shared
def test_a_network_that_was_trained_elsewhere_gives_the_same_labels_on_a_real_head():
    network = pytest.importorskip("highresnet.modules.highresnet").HighRes3DNet(1, 160, add_dropout_layer=True).eval()
    network.load_state_dict(torch.load(next((SHARED / "highresnet").glob("*.pth")), map_location="cpu"))
    head = nib.as_closest_canonical(nib.load(SHARED / "raw_heads" / "images" / "ms01_T1.nii.gz")).get_fdata(
        dtype=np.float32
    )
    image = torch.from_numpy((head - head[head > 20].mean()) / head[head > 20].std())[
        None, None, 108:148, 108:148, 12:36
    ]
    with torch.no_grad():
        dense = network(image).argmax(1, keepdim=True)
    assert len(dense.unique()) > 5
    assert (cs.StreamedInferer(image.shape[2:])(image, cs.streamed(network)) == dense).float().mean() > 0.9999


@pytest.mark.parametrize(
    "last",
    [
        nn.Conv3d(2, 300, 3, padding=1),
        nn.Conv3d(2, 300, (1, 2, 5), padding="same", padding_mode="reflect", bias=False),
        nn.Conv3d(2, 300, 3, stride=2, dilation=2),
        nn.ConvTranspose3d(2, 300, 3, stride=2, padding=1, output_padding=1),
    ],
)
def test_a_last_kernel_of_any_size_gives_an_output_that_is_narrower_than_the_scores(last):
    network = nn.Sequential(nn.Conv3d(1, 2, 3, padding=1), last)
    image = torch.randn(2, 1, 7, 8, 9)
    cut = cs.streamed(network)
    features = cut.features(image)
    assert features.shape[1] == 2 * np.prod(last.kernel_size)
    target = torch.randint(300, (2, 1, *features.shape[2:]))
    losses = (
        DiceCELoss(include_background=False, softmax=True, to_onehot_y=True)(network(image), target),
        cs.StreamedDiceCELoss(cut.head)(features, target),
    )
    torch.testing.assert_close(*[(loss, torch.autograd.grad(loss, list(network.parameters()))) for loss in losses])


def test_mednexts_deep_supervision_becomes_coarse_heads():
    network = nets.MedNeXt(3, 4, 1, 30, kernel_size=3, deep_supervision=True, blocks_down=(1, 1), blocks_up=(1, 1))
    cut = cs.streamed(network)
    assert [each.shape[1:3] for each in cut.features(torch.randn(1, 1, 16, 16, 16))] == [(4, 16), (8, 8), (16, 4)]


@pytest.mark.parametrize("roi", [16, (16, 16)])
def test_a_2d_network_segments_images_and_the_slices_of_a_volume(roi):
    network = nets.DynUNet(2, 1, 7, **DYNAMIC).eval()
    volume = torch.randn(1, 1, 3, 32, 16)
    planes = volume[0].transpose(0, 1)
    with torch.no_grad():
        expected = sliding_window_inference(planes, 16, 1, network, overlap=0).argmax(1, keepdim=True)
    inferer = cs.StreamedInferer(roi, overlap=0)
    assert (inferer(planes, cs.streamed(network)) == expected).float().mean() > 0.999
    assert torch.equal(inferer(volume, cs.streamed(network))[0].transpose(0, 1), inferer(planes, cs.streamed(network)))


def test_a_network_that_cannot_be_cut_still_segments_and_its_memory_is_told():
    network = nets.UNet(3, 1, 7, (4, 8), (2,), num_res_units=2).eval()
    image = torch.randn(1, 1, 32, 16, 16)
    with pytest.raises(cs.InputError, match="`StreamedInferer` takes it as it is"):
        cs.streamed(network)
    with pytest.warns(cs.InputWarning, match="28 bytes a voxel"):
        labels = cs.StreamedInferer(16, overlap=0)(image, network)
    with torch.no_grad():
        expected = sliding_window_inference(image, 16, 1, network, overlap=0).argmax(1, keepdim=True)
    assert (labels == expected).float().mean() > 0.999


def test_a_wrapped_segmenters_features_are_not_taken_for_scores():
    cut = cs.streamed(nets.DynUNet(3, 1, 7, **DYNAMIC)).eval()
    image = torch.randn(1, 1, 16, 16, 16)
    inferer = cs.StreamedInferer(16)
    with pytest.warns(cs.InputWarning):
        assert (inferer(image, nn.Sequential(cut)) == inferer(image, cut)).float().mean() > 0.999
    head = cs.OneHotHead(1, cs.OneHotCodebook(7))
    scripted = torch.jit.script(cs.Segmenter(nn.Identity(), head, cs.ArgmaxDecoder(head)))
    for wrapped in (nn.Sequential(scripted), lambda image: cut(image)):
        with pytest.raises(cs.InputError, match="needs a Segmenter"):
            inferer(image, wrapped)


def test_other_tools_models_run_in_fp16_on_a_gpu():
    assert foreign_precision(torch.device("cuda"), amp=True) == torch.float16
    assert foreign_precision(torch.device("cuda"), amp=False) == torch.float32
