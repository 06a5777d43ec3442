"""What no part may get wrong in silence: odd shapes, values and types, and second derivatives."""

import copy

import pytest
import torch
from monai.data import MetaTensor
from monai.losses import DiceCELoss
from torch.nn import functional as F

import compactseg as cs
from compactseg.kernels.choice import forced
from tests.encoding.parts import DECODERS, LOSSES

pytestmark = pytest.mark.usefixtures("back_end")


@pytest.fixture(params=["auto", "reference"])
def back_end(request):
    with forced(request.param):
        yield


@pytest.fixture(params=DECODERS)
def decoder(request):
    return DECODERS[request.param]()


@pytest.fixture(params=LOSSES)
def loss(request):
    return LOSSES[request.param]()


def test_a_decoder_refuses_a_tensor_of_the_wrong_rank_or_width(decoder):
    width = decoder.head.out_channels
    for shape in ((), (width,), (2, 5, width), (1, width, 4, 4, 4), (5, width + 1)):
        with pytest.raises(cs.InputError, match="a decoder takes"):
            decoder(torch.randn(shape))
    assert decoder(torch.randn(0, width)).shape == (0,)


def test_nan_has_no_class(decoder):
    rows = torch.randn(50, decoder.head.out_channels)
    rows[31, 1] = torch.nan
    with pytest.raises(cs.InputError, match="NaN"):
        decoder(rows)


def test_a_decoder_ignores_autocast(decoder):
    rows = torch.randn(20000, decoder.head.out_channels)
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = decoder(rows)
    assert torch.equal(under_autocast, decoder(rows))


@pytest.mark.parametrize("value", [2.5, -0.5, torch.nan, torch.inf])
def test_a_target_that_is_no_class_is_refused(loss, value):
    output = loss.head(torch.randn(1, 8, 3, 3, 3))
    target = torch.full((1, 1, 3, 3, 3), 2.0)
    torch.testing.assert_close(loss(output, target), loss(output, target.long()))
    target[0, 0, 1, 1, 1] = value
    with pytest.raises(cs.InputError, match="whole numbers"):
        loss(output, target)


@pytest.mark.parametrize("shape", [(0, 3, 3, 3), (1, 0, 3, 3)])
def test_an_empty_batch_is_refused(loss, shape):
    batch, *space = shape
    with pytest.raises(cs.InputError, match="empty"):
        loss(torch.randn(batch, loss.head.out_channels, *space), torch.zeros(batch, 1, *space, dtype=torch.long))


def test_second_derivatives_equal_finite_differences(loss):
    loss = loss.double()
    features = torch.randn(2, 8, 2, 1, 2, dtype=torch.float64, requires_grad=True)
    target = torch.randint(-1, 6, (2, 1, 2, 1, 2))
    assert torch.autograd.gradgradcheck(lambda x: loss(loss.head(x), target), [features])


def test_a_gradient_penalty_through_the_backbone_equals_the_dense_one():
    backbone = cs.FeatureUNet(1, filters=[16, 16, 16], strides=[[1] * 3, [2] * 3, [2] * 3], kernels=[[3] * 3] * 3)
    head = cs.OneHotHead(16, cs.OneHotCodebook(6))
    image = torch.randn(1, 1, 12, 12, 12)
    target = torch.randint(6, (1, 1, 12, 12, 12))

    def penalty_gradient(backbone, head, loss, image):
        value = loss(backbone(image.requires_grad_())[0])
        (gradient,) = torch.autograd.grad(value, image, create_graph=True)
        return torch.autograd.grad(gradient.square().sum(), head.weight)[0]

    exact = copy.deepcopy(head).double()  # in 64 bits the backbone's layers are torch's own too
    monai_loss = DiceCELoss(include_background=False, softmax=True, to_onehot_y=True)

    def dense(features):
        return monai_loss(F.conv3d(features, exact.weight[..., None, None, None], exact.bias), target)

    expected = penalty_gradient(copy.deepcopy(backbone).double(), exact, dense, image.double())
    found = penalty_gradient(backbone, head, lambda x: cs.StreamedDiceCELoss(head)(x, target), image.clone())
    assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_head_in_16_bits_trains(loss, dtype):
    features = torch.randn(1, 8, 4, 4, 4)
    target = torch.randint(6, (1, 1, 4, 4, 4))
    narrow = copy.deepcopy(loss).to(dtype)
    loss(loss.head(features), target).backward()
    narrow(narrow.head(features.to(dtype)), target).backward()
    for found, expected in zip(narrow.parameters(), loss.parameters(), strict=True):
        assert found.grad.dtype == dtype
        torch.testing.assert_close(found.grad.float(), expected.grad, atol=0.02, rtol=0.05)


def test_labels_on_another_grid_get_its_affine():
    head = cs.OneHotHead(1, cs.OneHotCodebook(3))
    network = cs.Segmenter(torch.nn.Identity(), head, cs.ArgmaxDecoder(head)).eval()
    affine = torch.tensor([[0, 2.0, 0, 10], [-3, 0, 0, 20], [0, 0, 4, 30], [0, 0, 0, 1]], dtype=torch.float64)
    labels = cs.StreamedInferer(4)(MetaTensor(torch.randn(1, 1, 4, 6, 8), affine), network, output_shape=(8, 3, 12))
    for old, new in (
        ((-0.5, -0.5, -0.5), (-0.5, -0.5, -0.5)),
        ((3.5, 5.5, 7.5), (7.5, 2.5, 11.5)),
    ):  # the box's corners
        places = torch.tensor([[*old, 1], [*new, 1]], dtype=torch.float64)
        torch.testing.assert_close(labels.affine.reshape(4, 4) @ places[1], affine @ places[0])
