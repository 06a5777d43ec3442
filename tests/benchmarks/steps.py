"""Sides that time a loss, a training step or an assignment."""

import numpy as np
import torch
from monai.losses import DiceCELoss
from torch.nn import functional as F

import compactseg as cs
from compactseg.devices import autocast, place
from compactseg.formats.tables import read_label_table
from compactseg.kernels.choice import back_end_for, forced
from tests.benchmarks.meter import DEVICE, measure
from tests.helpers import SHARED, grid_graph, voxels


def _target(classes, size):
    """Blocks of 4^3 voxels, each of a random class."""
    return F.interpolate(torch.randint(classes, (1, 1, *[size // 4] * 3)).float(), scale_factor=4).long().to(DEVICE)


def _dice_ce(side, head):
    if side == "compactseg":
        return cs.StreamedDiceCELoss(head)
    if side == "MONAI":
        dense = DiceCELoss(include_background=False, softmax=True, to_onehot_y=True)
    else:
        from nnunetv2.training.loss.compound_losses import DC_and_CE_loss
        from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss

        options = {"batch_dice": False, "smooth": 1e-5, "do_bg": False, "ddp": False}
        nnunet = DC_and_CE_loss(options, {}, dice_class=MemoryEfficientSoftDiceLoss)

        def dense(scores, target):
            return nnunet(scores, target) + 1  # its Dice term is -Dice

    return lambda features, target: dense(F.conv3d(features, head.weight[..., None, None, None], head.bias), target)


def _forward_and_backward(loss, weight, classes, size, channels_last, repeats):
    def make(size):
        features = torch.randn(1, 32, size, size, size).to(DEVICE)
        features = features.contiguous(memory_format=torch.channels_last_3d) if channels_last else features
        target = _target(classes, size)

        def work():
            value = loss(features.requires_grad_(), target)
            return [value.item(), torch.autograd.grad(value, [features, weight])[1].norm().item()]

        return work

    make(4)()  # loads the code
    return measure(make(size), repeats)


def matmul_rate():
    """GFLOP/s of torch's own product of two large fp32 matrices."""
    square = torch.randn(2048, 2048, device=DEVICE)
    return 2 * 2048**3 / 1e9 / measure(lambda: (square @ square)[0, 0].item(), 12)["seconds"]


def loss(side, classes, size, channels_last, repeats, kernels="auto"):
    """Head and Dice+CE on 32 features, in fp32."""
    torch.manual_seed(0)
    head = cs.OneHotHead(32, cs.OneHotCodebook(classes)).to(DEVICE)
    function = _dice_ce(side, head)
    torch.manual_seed(1)
    with forced(kernels):
        result = _forward_and_backward(function, head.weight, classes, size, channels_last, repeats)
        return result | {"kernels": back_end_for(head.weight).name}


def encoding(name, classes):
    """The head and loss of a bundle, on 32 features of 96^3 voxels."""
    torch.manual_seed(0)
    if name == "adjacency_tree":
        head = cs.TreeHead(32, cs.BinaryCodebook(classes), prune=True).to(DEVICE)
        cs.RandomAssignment()(head.codebook)
        return _forward_and_backward(cs.PathLikelihoodLoss(head), head.weight, classes, 96, True, 4)
    books = {"onehot": cs.OneHotCodebook, "learned_code": cs.LearnedCodebook, "binary": cs.BinaryCodebook}
    codebook = books.get(name, cs.HammingCodebook)(classes)
    head = (cs.OneHotHead if name == "onehot" else cs.CodeHead)(32, codebook).to(DEVICE)
    function = (cs.BinaryDiceCELoss if name in ("binary", "hamming") else cs.StreamedDiceCELoss)(head)
    repeats = 1 if classes > 1000 and name in ("onehot", "learned_code") else 4
    return _forward_and_backward(lambda x, y: function(head(x), y), next(head.parameters()), classes, 96, True, repeats)


def nnunet_backbone(channels):
    """What the nnunet preset plans for 96^3 patches."""
    return cs.FeatureUNet(
        channels, filters=[32, 64, 128, 256, 320], strides=[[1] * 3] + [[2] * 3] * 4, kernels=[[3] * 3] * 5
    )


def step(side):
    """A step with 108 classes, 4 modalities, one 96^3 patch and deep supervision."""
    torch.manual_seed(0)
    backbone = nnunet_backbone(4)
    image = torch.randn(1, 4, 96, 96, 96)
    target = _target(108, 96)
    if side == "binary":
        head = cs.CodeHead(32, cs.BinaryCodebook(108))
        decoder = cs.HardDecoder(head)
        finest = cs.BinaryDiceCELoss(head)
    else:
        head = cs.OneHotHead(32, cs.OneHotCodebook(108))
        decoder = cs.ArgmaxDecoder(head)
        finest = cs.StreamedDiceCELoss(head, dense=side == "dense")
    network = place(cs.Segmenter(backbone, head, decoder, coarse_channels=[64, 128]), DEVICE)
    function = cs.DeepSupervisionLoss(finest, network.coarse_heads)
    image = image.to(DEVICE, memory_format=torch.channels_last_3d)
    optimizer = torch.optim.SGD(network.parameters(), 0.01, momentum=0.99, nesterov=True)
    losses = []

    def work():
        optimizer.zero_grad()
        with autocast(DEVICE, True):
            value = function(network(image), target)
        value.backward()
        optimizer.step()
        losses.append(value.item())
        return losses[0]

    return measure(work, 2)


def assignment(solver, classes):
    """On the brain's adjacency, cut down to its largest classes if need be, or on a grid of 1,000 cells."""
    if classes == 1000:
        graph = grid_graph(10, 10, 10)
    else:
        table = read_label_table(SHARED / "miccai2012" / "dataset.json")
        maps = (table.classes(voxels(path)) for path in (SHARED / "miccai2012" / "labelsTr").iterdir())
        graph = sum(cs.class_adjacency(each, 145) for each in maps)
        kept = np.sort(np.argsort(-graph.sum(1), kind="stable")[:classes])
        graph = graph[kept][:, kept]
    return measure(lambda: cs.GraphMatchingAssignment(solver=solver)(cs.BinaryCodebook(classes), graph))


def encodings(counts):
    names = ("onehot", "learned_code", "adjacency_tree", "binary", "hamming")
    return {name: [encoding(name, count)["seconds"] for count in counts] for name in names}
