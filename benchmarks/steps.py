"""Sides that time a training step or an assignment."""

import numpy as np
import torch

import compactseg as cs
from benchmarks.losses import random_target
from benchmarks.meter import DEVICE, measure
from compactseg.formats.tables import read_label_table
from compactseg.kernels.devices import autocast, place
from tests.helpers import SHARED, grid_graph, voxels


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
    target = random_target(108, 96)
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
