import numpy as np
import pytest
import torch
from monai.losses import DiceCELoss
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import compactseg as cs
from compactseg.kernels.choice import forced


def dense_scores(head, output):
    weight, bias = head.class_scorer()
    return F.conv3d(output, weight.to(output)[:, :, None, None, None], bias.to(output))


def monai_loss(**options):
    return DiceCELoss(softmax=True, to_onehot_y=True, **{"include_background": False, **options})


def assert_same(first, second, inputs, **tolerance):
    """Equal values, and equal gradients for every input."""
    torch.testing.assert_close(first, second, **tolerance)
    gradients = (torch.autograd.grad(loss, inputs, retain_graph=True) for loss in (first, second))
    torch.testing.assert_close(*gradients, **tolerance)


@pytest.mark.parametrize("seed", range(40))
def test_streamed_loss_and_gradients_equal_monai(seed, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1 + seed % 5)
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    count = int(rng.choice([2, 3, 17, 108, 1000]))
    width = int(rng.integers(1, 33))
    batch = int(rng.integers(1, 4))
    shape = rng.integers(1, 14, 3).tolist()
    dtype = torch.float64 if seed % 2 else torch.float32
    kinds = [(cs.OneHotHead, cs.OneHotCodebook), (cs.CodeHead, cs.LearnedCodebook), (cs.CodeHead, cs.HammingCodebook)]
    head = kinds[seed % 3][0](width, kinds[seed % 3][1](count)).to(dtype)
    options = {"include_background": bool(rng.integers(2)), "batch": bool(rng.integers(2))}
    if rng.integers(2) and count > 2:  # MONAI drops the weight of a lone foreground class
        options["weight"] = torch.rand(count, dtype=dtype) + 0.1
    layout = torch.channels_last_3d if rng.integers(2) else torch.contiguous_format
    features = torch.randn(batch, width, *shape, dtype=dtype).contiguous(memory_format=layout).requires_grad_()
    target = torch.randint(count, (batch, 1, *shape))
    expected = monai_loss(**options)(dense_scores(head, head(features)), target)
    tolerance = {"rtol": 1e-8, "atol": 1e-11} if seed % 2 else {"rtol": 2e-4, "atol": 2e-6}
    for dense in (False, True):
        loss = cs.StreamedDiceCELoss(head, dense=dense, **options)(head(features), target)
        assert_same(loss, expected, [features, *head.parameters()], **tolerance)


def every_loss():
    heads = (
        cs.OneHotHead(5, cs.OneHotCodebook(6)),
        cs.CodeHead(5, cs.HammingCodebook(6)),
        cs.TreeHead(5, cs.BinaryCodebook(6)),
    )
    one_hot, bits, tree = (head.double() for head in heads)
    return [
        cs.StreamedDiceCELoss(one_hot, weight=[1, 2, 3, 4, 5, 6]),
        cs.BinaryDiceCELoss(bits),
        cs.BinaryCELoss(bits, weight=[1, 2, 3, 4, 5, 6]),
        cs.BinaryDiceCELoss(tree, batch=True),
        cs.PathLikelihoodLoss(tree),
    ]


@pytest.mark.parametrize("loss", every_loss(), ids=lambda loss: type(loss).__name__)
def test_ignored_voxels_count_as_if_they_were_cut_away(loss):
    features = torch.randn(2, 5, 7, 4, 3).double().requires_grad_()
    target = torch.randint(6, (2, 1, 7, 4, 3))
    expected = loss(loss.head(features[:, :, :4]), target[:, :, :4].clone())
    target[:, :, 4:] = -1
    assert_same(loss(loss.head(features), target), expected, [features, *loss.head.parameters()])
    nothing = loss(loss.head(features), torch.full_like(target, -1))
    assert nothing == 0
    assert not torch.autograd.grad(nothing, features)[0].any()


def test_huge_scores_stay_exact():
    head = cs.OneHotHead(4, cs.OneHotCodebook(9)).double()
    features = (500 * torch.randn(1, 4, 5, 5, 5)).double().requires_grad_()
    target = torch.randint(9, (1, 1, 5, 5, 5))
    expected = monai_loss()(dense_scores(head, features), target)
    assert_same(cs.StreamedDiceCELoss(head)(features, target), expected, [features, *head.parameters()])


def test_autocast_features_are_scored_in_fp32():
    head = cs.OneHotHead(8, cs.OneHotCodebook(50))
    target = torch.randint(50, (2, 1, 9, 7, 5))
    features = torch.randn(2, 8, 9, 7, 5).bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        loss = cs.StreamedDiceCELoss(head)(features, target)
    assert_same(loss, monai_loss()(dense_scores(head, features.float()), target), [features, *head.parameters()])


def test_deep_supervision_halves_the_weight_at_each_level():
    head = cs.OneHotHead(4, cs.OneHotCodebook(7))
    heads = [head, head.with_width(6), head.with_width(9)]
    target = torch.randint(7, (2, 1, 8, 8, 4))
    outputs = [torch.randn(2, h.in_channels, 8 >> i, 8 >> i, 4 >> i, requires_grad=True) for i, h in enumerate(heads)]
    targets = [target, target[..., 1::2, 1::2, 1::2], target[..., 2::4, 2::4, 2::4]]
    terms = [monai_loss(batch=True)(dense_scores(h, o), t) for h, o, t in zip(heads, outputs, targets, strict=True)]
    loss = cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(head, batch=True), heads[1:])(outputs, target)
    assert_same(loss, (4 * terms[0] + 2 * terms[1] + terms[2]) / 7, [*outputs, *(h.weight for h in heads)])


@pytest.mark.parametrize("batch", [False, True])
def test_binary_dice_ce_is_a_two_class_dice_ce_for_each_bit(batch):
    head = cs.CodeHead(3, cs.HammingCodebook(20))
    target = torch.randint(20, (2, 1, 5, 4, 3))
    logits = torch.randn(2, 14, 5, 4, 3, requires_grad=True)
    bits = head.codebook.codewords()[target]
    two_class = monai_loss(include_background=True, batch=batch)
    terms = [two_class(torch.stack([0 * logits[:, k], logits[:, k]], 1), bits[..., k]) for k in range(14)]
    assert_same(cs.BinaryDiceCELoss(head, batch=batch)(logits, target), sum(terms) / 14, [logits])


def test_weighted_binary_ce_gives_each_voxel_its_class_weight():
    head = cs.CodeHead(3, cs.BinaryCodebook(6))
    target = torch.randint(6, (2, 1, 5, 4, 3))
    weight = torch.rand(6)
    logits = torch.randn(2, 3, 5, 4, 3, requires_grad=True)
    bits = head.codebook.codewords()[target[:, 0]].movedim(4, 1)
    each = F.binary_cross_entropy_with_logits(logits, bits.float(), reduction="none").mean(1, keepdim=True)
    expected = (each * weight[target]).sum() / weight[target].sum()
    assert_same(cs.BinaryCELoss(head, weight=weight)(logits, target), expected, [logits])


def test_class_weights_are_inverse_frequencies():
    assert cs.class_weights([400, 100, 0]).tolist() == [0.25, 1, 0]
    assert cs.class_weights([400, 100, 0], exponent=0.5).tolist() == [0.5, 1, 0]


def test_a_target_outside_the_classes_is_refused():
    loss = cs.StreamedDiceCELoss(cs.OneHotHead(2, cs.OneHotCodebook(3)))
    with pytest.raises(cs.InputError, match="expected 0 to 2"):
        loss(torch.zeros(1, 2, 2, 2, 2), torch.full((1, 1, 2, 2, 2), 3))


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.parametrize(
    ("kernels", "dense", "largest"), [("auto", False, 2**15), ("reference", False, 2**18), ("auto", True, 1000 * 16**3)]
)
def test_no_tensor_of_classes_by_voxels_exists(kernels, dense, largest):
    head = cs.OneHotHead(8, cs.OneHotCodebook(1000))
    features = torch.randn(1, 8, 16, 16, 16, requires_grad=True)
    with forced(kernels), LargestTensor() as seen:
        cs.StreamedDiceCELoss(head, dense=dense)(features, torch.randint(1000, (1, 1, 16, 16, 16))).backward()
        cs.ArgmaxDecoder(head)(features.detach().flatten(2)[0].T)
    assert largest / 2 < seen.size <= largest
