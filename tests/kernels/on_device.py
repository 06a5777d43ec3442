"""Each loss and decoder, `lean`, the inferer, `convert` and the augmentation on a device and in a precision.

Each check holds them to a CPU, and returns its largest error.
"""

import copy
from contextlib import contextmanager

import numpy as np
import torch
from monai.losses import DiceCELoss
from monai.networks.nets import UNet

import compactseg as cs
from compactseg.kernels.choice import forced
from compactseg.kernels.devices import autocast_to
from compactseg.presets import Augmentation
from compactseg.training.augmentation import change_intensity
from compactseg.training.cache import packed
from compactseg.training.cuts import HOST, Cut
from compactseg.training.warps import draw_warp
from tests.encoding import dense, parts
from tests.kernels.tf32 import tf32
from tests.networks.properties import with_random_norms

# The type of the features, and the relative error that one layer may have.
PRECISIONS = {
    "fp32": (torch.float32, 2e-5),
    "tf32": (torch.float32, 2e-3),
    "bf16": (torch.bfloat16, 2e-2),
    "fp16": (torch.float16, 4e-3),
}
_ON_DEVICE = "rotation scale noise blur brightness contrast low_resolution gamma inverted_gamma"
EVERY_AUGMENTATION = Augmentation(**dict.fromkeys(_ON_DEVICE.split(), 1))


@contextmanager
def _computing(device, precision):
    with tf32(device, precision == "tf32"), autocast_to(device, PRECISIONS[precision][0]):
        yield


def launched_as_one_operation(monkeypatch):
    """On the stand-in device, where Triton's kernels can't run."""
    from triton.runtime import KernelInterface

    monkeypatch.setattr(KernelInterface, "__getitem__", lambda *_: lambda first, *_, **__: first.new_empty(0).zero_())


def _error(found, expected):
    found, expected = (
        torch.cat([part.detach().cpu().double().flatten() for part in each]) for each in (found, expected)
    )
    return float((found - expected).norm() / expected.norm())


def _loss_and_gradients(loss, features, target):
    features = features.detach().requires_grad_()
    value = loss(loss.head(features), target)
    # Scaled as a gradient scaler would, as fp16 has no room for a voxel's share of a mean.
    return [value], *([each] for each in torch.autograd.grad(1024 * value, [features, *loss.head.parameters()]))


def losses(device, precision):
    dtype, limit = PRECISIONS[precision]
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    every = [make() for make in parts.LOSSES.values()]
    every += [dense.draw_pair(name, parts.one_hot(), rng)[0] for name in dense.NAMES]
    errors = {}
    for number, loss in enumerate(every):
        features = torch.randn(2, 8, 3, 5, 4).to(dtype)
        target = torch.randint(-1, 6, (2, 1, 3, 5, 4))
        expected = _loss_and_gradients(copy.deepcopy(loss).double(), features.double(), target)
        with _computing(device, precision):
            found = _loss_and_gradients(loss.to(device), features.to(device), target.to(device))
        errors[number, type(loss).__name__] = max(map(_error, found, expected))
    assert all(each <= limit for each in errors.values()), errors
    return max(errors.values())


@torch.no_grad()
def decoders(device, precision):
    """The share of voxels with another class. Near ties may fall either way."""
    dtype, limit = PRECISIONS[precision]
    torch.manual_seed(0)
    errors = {}
    for name, make in parts.DECODERS.items():
        decoder = make()
        rows = torch.randn(500, decoder.head.out_channels).to(dtype)
        expected = copy.deepcopy(decoder).double()(rows.double())
        with _computing(device, precision):
            errors[name] = float((decoder.to(device)(rows.to(device)).cpu() != expected).float().mean())
    assert all(each <= 2 * limit for each in errors.values()), errors
    return max(errors.values())


def _network():
    torch.manual_seed(0)
    backbone = cs.FeatureUNet(1, filters=[8, 8, 8], strides=[[1] * 3, [2] * 3, [2] * 3], kernels=[[3] * 3] * 3)
    for layer in backbone.modules():
        if hasattr(layer, "slope"):
            layer.slope = 0.99  # which leaves little kink to round at
    head = parts.one_hot()
    return with_random_norms(cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head)))


def lean(device, precision):
    """Its gradients, and those of the plain network on the kernels, must be about as good as on torch's layers."""
    network = _network()
    image = torch.randn(1, 1, 12, 8, 8)

    def gradients(network, image):
        return torch.autograd.grad(network.features(image).float().sin().sum(), list(network.backbone.parameters()))

    expected = gradients(copy.deepcopy(network).double(), image.double())
    network.to(device)
    with _computing(device, precision):
        plain, thin = (_error(gradients(each, image.to(device)), expected) for each in (network, cs.lean(network)))
        with forced("reference"):
            usual = _error(gradients(network, image.to(device)), expected)
    assert max(thin, plain) <= 3 * usual + 1e-3, (thin, plain, usual)
    return max(thin, plain)


def inferer(device, precision):
    """The share of voxels with another label."""
    network = _network().eval()
    image = torch.randn(1, 1, 12, 8, 8)
    infer = cs.StreamedInferer(8)
    with forced("reference"):
        expected = infer(image.double(), copy.deepcopy(network).double(), (5, 6, 7))
    infer.precision = lambda _: PRECISIONS[precision][0]
    with tf32(device, precision == "tf32"):
        error = float((infer(image, network.to(device), (5, 6, 7)) != expected).float().mean())
    assert error <= 5 * PRECISIONS[precision][1] + 0.005, error
    return error


def converted(device, precision):
    """MONAI's UNet with its loss. Its gradients must be about as good as those of the pair as it was."""
    torch.manual_seed(0)
    pair = UNet(3, 1, 7, (4, 6), (2,), num_res_units=1, act="gelu"), DiceCELoss(to_onehot_y=True, softmax=True)
    image = torch.randn(2, 1, 8, 6, 4)
    target = torch.randint(7, image.shape)

    def gradients(network, loss, image):
        return torch.autograd.grad(1024 * loss(network(image), target.to(image.device)), list(network.parameters()))

    expected = gradients(copy.deepcopy(pair[0]).double(), pair[1], image.double())
    pair[0].to(device)
    with _computing(device, precision):
        usual = _error(gradients(*pair, image.to(device)), expected)
        flat = _error(gradients(*cs.convert(*pair), image.to(device)), expected)
    assert flat <= 3 * usual + 1e-4, (flat, usual)
    return flat


def augmentation(device, precision):
    """It runs outside autocast. The case has too many classes for a byte, and lies in the order of a NIfTI file."""
    ids = np.asfortranarray(np.random.default_rng(0).integers(1000, size=(20, 18, 16)))
    case = packed(np.stack([np.sin(ids), np.cos(ids)]).astype(np.float32), ids)
    size = np.array([16, 16, 16])

    def patch(where):
        rng = np.random.default_rng(0)
        knots = draw_warp(case, size * 0, size, [1] * 3, [], EVERY_AUGMENTATION, rng)
        image, classes = Cut.of(case, size * 0, size, knots).patch(where)
        return change_intensity(image, EVERY_AUGMENTATION, rng), classes

    expected = patch(HOST)
    with tf32(device, precision == "tf32"):
        image, classes = patch(device)
    assert (classes.cpu() != expected[1]).float().mean() <= 0.002
    error = _error([image], expected[:1])
    assert error <= 5 * PRECISIONS[precision][1], error
    return error


CHECKS = [losses, decoders, lean, inferer, converted, augmentation]
