"""Whatever is done with a converted network's output gives what the dense scores give."""

import copy
import gc
import io
import pickle
import weakref

import monai.inferers
import numpy as np
import pytest
import torch
from monai import losses, transforms
from monai.data import MetaTensor, decollate_batch
from monai.metrics import DiceMetric
from monai.networks.utils import one_hot
from torch import nn
from torch.nn import functional as F

import compactseg as cs
from tests.converting.pairs import CLASSES, NETWORKS, batch, stays_flat

LABELS = torch.arange(2 * 8**3).view(2, 1, 8, 8, 8) % CLASSES
ENDINGS = ["SegResNet", "UNet with residual units"]


def then(change, read=lambda scores: scores):
    """A change in place, and what is read afterwards."""

    def both(scores):
        change(scores)
        return read(scores)

    return both


def saved(scores):
    stored = io.BytesIO()
    torch.save(scores.detach(), stored)
    return torch.load(io.BytesIO(stored.getvalue()), weights_only=type(scores) is torch.Tensor)


def cross_entropy(scores):
    return F.cross_entropy(scores, LABELS[:, 0])


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, scores):
        return 2 * scores

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, scores):
        return scores

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


def scripted(scores: torch.Tensor):
    return scores.sigmoid() * 3


OPERATIONS = {
    "a sample": lambda s: s[1],
    "the last sample": lambda s: s[-1, ...],
    "samples": lambda s: s[::2],
    "classes": lambda s: s[:, 1:],
    "a box": lambda s: s[0, :, 2:5, ..., -1],
    "a mask": lambda s: s[s > 0],
    "a list": lambda s: s[[1, 0]],
    "a new axis": lambda s: s[None],
    "iterating": lambda s: list(s),
    "unbind": lambda s: s.unbind(1),
    "split": lambda s: s.split(3, 1),
    "arithmetic": lambda s: (2 * s + 1 - s / 3) ** 2 - (-s).abs() @ s,
    "comparing": lambda s: s > 0.1,
    "reductions": lambda s: [s.sum(), s.mean(1), s.amax((2, 3)), *s.max(1), s.std()],
    "topk": lambda s: s.topk(2, 1).values,
    "argmax": lambda s: [s.argmax(1), torch.argmax(s, dim=-4, keepdim=True), s.argmax(2), s.argmax(), s[0].argmax(0)],
    "softmax": lambda s: [
        s.softmax(1),
        F.softmax(s, dim=2),
        s[0].softmax(0),
        s.softmax(1).softmax(1),
        s.log_softmax(1),
    ],
    "a loss of a softmax": lambda s: cross_entropy(s.softmax(1)),
    "shapes": lambda s: [
        s.view(2, -1),
        s.permute(0, 2, 3, 4, 1),
        s.flatten(2).mT,
        s.flip(2),
        s.squeeze(),
        s.contiguous(),
    ],
    "cat": lambda s: [
        torch.cat([s, s], 1),
        torch.cat([s, torch.ones_like(s)]),
        torch.stack([s, s]),
        torch.stack([s, s], 1),
    ],
    "a level of a stack": lambda s: torch.stack([s, 2 * s], 1)[:, 1] + torch.stack([s, s], 1)[:, -1],
    "interpolate": lambda s: [F.interpolate(s, scale_factor=2, mode=mode) for mode in ("nearest", "trilinear", "area")],
    "pool and pad": lambda s: [F.max_pool3d(s, 2), F.pad(s, (1, 1))],
    "types": lambda s: [s.cpu(), s.to("cpu", torch.float32), s.half(), s.long(), s.to(LABELS), s.type_as(s)],
    "numpy": lambda s: [torch.from_numpy(s.detach().numpy()), torch.from_numpy(np.asarray(s.detach().cpu()))],
    "tolist": lambda s: torch.tensor(s.tolist()),
    "data": lambda s: s.data,
    "copies": lambda s: [
        s.clone(),
        copy.deepcopy(s.detach()),
        pickle.loads(pickle.dumps(s.detach())),
        torch.as_tensor(s),
    ],
    "saving": saved,
    "a MetaTensor": lambda s: MetaTensor(s) * 2,
    "add_": then(lambda s: s.add_(LABELS), cross_entropy),
    "setitem": then(lambda s: s.__setitem__((slice(None), 0), -9), lambda s: s.argmax(1)),
    "a changed sample": then(lambda s: s[0].mul_(-1), cross_entropy),
    "a changed detached twin": then(lambda s: s.detach()[:, 2].add_(5), lambda s: s.detach().argmax(1)),
    "changed data": then(lambda s: s.data.mul_(-1), lambda s: s.detach().argmax(1)),
    "a changed array": then(lambda s: s.detach().numpy().fill(3), lambda s: s.detach()),
    "a changed clone": then(lambda s: s.clone().zero_(), cross_entropy),
    "an earlier view": lambda s: (s[0], s.mul_(2))[0],
    "relu in place": lambda s: cross_entropy(F.relu(s, inplace=True)),
    "a hook": then(lambda s: s.register_hook(lambda gradient: 3 * gradient), cross_entropy),
    "autograd functions": lambda s: cross_entropy(Doubled.apply(s)),
    "an autograd function that returns it": lambda s: cross_entropy(Reversed.apply(s)),
    "TorchScript": lambda s: torch.jit.script(scripted)(s),
    "a convolution": lambda s: F.conv3d(s, torch.ones(1, CLASSES, 3, 3, 3, dtype=s.dtype)),
    "mse": lambda s: F.mse_loss(s, torch.ones_like(s)),
    "soft labels": lambda s: F.cross_entropy(s, one_hot(LABELS, CLASSES).double()),
    "bce": lambda s: F.binary_cross_entropy_with_logits(s, one_hot(LABELS, CLASSES).double()),
    "an unconverted Dice": lambda s: losses.DiceCELoss(to_onehot_y=True, softmax=True)(s, LABELS),
    "Wasserstein": lambda s: losses.GeneralizedWassersteinDiceLoss(1 - torch.eye(CLASSES).double())(s, LABELS[:, 0]),
    "transforms": lambda s: [
        transforms.Compose([transforms.Activations(sigmoid=True), transforms.AsDiscrete(threshold=0.5)])(s[0]),
        transforms.AsDiscrete(argmax=True, to_onehot=CLASSES)(s[0]),
        transforms.Flip(0)(s[1]),
        transforms.EnsureType()(s),
    ],
    "decollate_batch": lambda s: decollate_batch({"pred": s})[1]["pred"],
}


def results(operation, network, image):
    found = operation(network(image))
    tensors = [each.as_subclass(torch.Tensor) * 1 for each in (found if isinstance(found, list | tuple) else [found])]
    total = sum(each.double().sin().sum() for each in tensors)
    return tensors, torch.autograd.grad(total, list(network.parameters())) if total.requires_grad else None


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_gives_the_dense_result(name):
    for ending in ENDINGS:
        network = NETWORKS[ending](3).double()
        converted, _ = cs.convert(copy.deepcopy(network), None)
        image, _ = batch((8, 8, 8))
        for given in (image, MetaTensor(image)):
            expected, found = (results(OPERATIONS[name], each, given) for each in (network, converted))
            torch.testing.assert_close(found, expected, rtol=1e-3 if name == "types" else 1e-7, atol=1e-7)


@pytest.mark.parametrize("ending", ENDINGS)
def test_an_output_keeps_its_values_when_the_weights_move_on(ending):
    network = NETWORKS[ending](3)
    image = torch.randn(1, 1, 8, 8, 8)
    expected = network(image)
    output = cs.convert(network, None)[0](image)
    nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(network.parameters()) + 1, network.parameters())
    for parameter in network.parameters():
        parameter.data.zero_()
    torch.testing.assert_close(output + 0, expected, rtol=1e-3, atol=1e-4)


WINDOWS = [
    {"roi_size": (8, 8, 8), "sw_batch_size": 4},
    {"roi_size": (8, 16, 12), "sw_batch_size": 3, "overlap": 0.5, "mode": "gaussian", "padding_mode": "replicate"},
    {"roi_size": (8, -1, 8), "sw_batch_size": 1, "overlap": (0.1, 0, 0.6), "mode": "gaussian", "sigma_scale": 0.3},
    {"roi_size": 8, "sw_batch_size": 2, "buffer_steps": 2, "buffer_dim": 0, "device": "cpu"},
]


@pytest.mark.parametrize("arguments", WINDOWS)
@pytest.mark.parametrize("ending", [*ENDINGS, "UNet"])
def test_sliding_windows_give_monais_scores(ending, arguments, monkeypatch):
    monkeypatch.setattr("compactseg.kernels.slabs.SLAB_VALUES", 700)
    network = NETWORKS[ending](3).double().eval()
    image = MetaTensor(batch((19, 12, 10))[0], affine=2 * torch.eye(4).expand(2, 4, 4))
    with torch.no_grad():
        expected = monai.inferers.sliding_window_inference(image, predictor=network, **arguments)
        cs.convert(network, None)
        outputs = [
            cs.sliding_window_inference(image, predictor=network, **arguments),
            cs.SlidingWindowInferer(**arguments)(image, network),
        ]
    for found in outputs:
        with stays_flat():
            assert torch.equal(found.argmax(1), expected.argmax(1))
            assert torch.equal(found.affine, expected.affine)
        torch.testing.assert_close(found + 0, expected)


@pytest.mark.parametrize("ending", ENDINGS)
def test_any_other_predictor_gets_monais_result(ending):
    network = NETWORKS[ending](3).double().eval()
    converted, _ = cs.convert(copy.deepcopy(network), None)
    image = batch((12, 8, 8))[0]
    for wrap in (lambda net: lambda x: net(x).softmax(1), lambda net: lambda x: {"a": net(x)}, lambda net: net):
        expected = monai.inferers.sliding_window_inference(image, 8, 1, wrap(network))
        found = cs.sliding_window_inference(image, 8, 1, wrap(converted))
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_validation_stays_flat_and_gives_the_dice_of_one_hot_maps(ending):
    network = NETWORKS[ending](3).double().eval()
    image, target = (MetaTensor(each) for each in batch((12, 12, 8)))
    image.is_batch = True
    with torch.no_grad():
        dense = monai.inferers.sliding_window_inference(image, 8, 2, network)
        expected = DiceMetric(False)(one_hot(dense.argmax(1, keepdim=True), CLASSES), one_hot(target, CLASSES))
        post = transforms.Compose([transforms.Activations(softmax=True), transforms.AsDiscrete(argmax=True)])
        with stays_flat():
            output = cs.sliding_window_inference(image, 8, 2, cs.convert(network, None)[0])
            labels = [post(each) for each in decollate_batch(output)]
    torch.testing.assert_close(DiceMetric(False, num_classes=CLASSES)(labels, list(target)), expected)


def test_an_argmax_stays_behind_an_inversion_that_changes_values():
    preprocessing = transforms.Compose([transforms.Flipd("image", 0), transforms.NormalizeIntensityd("image")])
    item = preprocessing({"image": MetaTensor(5 * torch.rand(1, 4, 4, 4) + 9)}) | {
        "pred": MetaTensor(torch.randn(CLASSES, 4, 4, 4))
    }
    steps = [transforms.Invertd("pred", preprocessing, "image"), transforms.AsDiscreted("pred", True, CLASSES)]
    found = cs.on_label_maps(transforms.Compose(steps))(item)["pred"]
    assert torch.equal(found, item["pred"].flip(1).argmax(0, keepdim=True).float())


@torch.no_grad()
def test_scores_whose_features_have_been_overwritten_are_refused():
    network, _ = cs.convert(nn.Sequential(nn.Conv3d(2, 9, 1)), None)
    image = torch.randn(1, 2, 4, 4, 4)
    output = network(image)
    image.zero_()
    with pytest.raises(cs.InputError, match="changed in place"):
        output.argmax(1)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_steps_features_are_freed_without_the_garbage_collector(ending):
    network, loss = cs.convert(NETWORKS[ending](3), losses.DiceCELoss(to_onehot_y=True, softmax=True), lean=True)
    gc.disable()
    try:
        for _ in range(2):  # the first call imports modules, and their frames linger
            output = network(MetaTensor(torch.randn(2, 1, 8, 8, 8)))
            features = weakref.ref(output.form.ending.features.untyped_storage())
            loss(output, LABELS).backward()
            decollate_batch(output)[0].argmax(0)
            del output
        assert features() is None
    finally:
        gc.enable()
