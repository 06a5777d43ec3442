"""Run by torchrun: each rank takes half of a batch, and must get the loss and gradients of the whole."""

import copy
from unittest import mock

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

import compactseg as cs
from compactseg import processes
from compactseg.networks.lean.stepping import levels_of, sample_by_sample
from tests.encoding.dense import NAMES, draw_pair
from tests.networks.properties import draw_unet


def parts():
    one_hot = cs.OneHotHead(4, cs.OneHotCodebook(9))
    bits = cs.CodeHead(4, cs.HammingCodebook(9))
    learned = cs.CodeHead(4, cs.LearnedCodebook(9))
    tree = cs.TreeHead(4, cs.BinaryCodebook(9), prune=True)
    yield cs.StreamedDiceCELoss(one_hot, batch=True, weight=torch.rand(9)), cs.ArgmaxDecoder(one_hot)
    yield cs.StreamedDiceCELoss(learned), cs.ArgmaxDecoder(learned)
    for batch in (False, True):
        for name in NAMES:
            yield draw_pair(name, one_hot, np.random.default_rng(batch), batch=batch)[0], cs.ArgmaxDecoder(one_hot)
    fewer = cs.OneHotHead(4, cs.OneHotCodebook(7))
    yield cs.StreamedDiceCELoss(fewer, label_sets=[[0, 2, 3], [4, 5]]), cs.ArgmaxDecoder(fewer)
    yield cs.BinaryDiceCELoss(bits, batch=True), cs.SyndromeDecoder(bits)
    yield cs.BinaryCELoss(bits, weight=torch.rand(9)), cs.SyndromeDecoder(bits)
    yield cs.PathLikelihoodLoss(tree), cs.TreeDecoder(tree)


def step(network, loss, image, target):
    value = loss(network(image), target)
    value.backward()
    return value, [parameter.grad for parameter in network.parameters()]


def lean_and_one_at_a_time(half):
    """With a Dice over the batch. The expected gradients come from one rank that has it all."""
    network, image = draw_unet(np.random.default_rng(0), torch.float64)
    image = torch.randn(4, *image.shape[1:], dtype=torch.float64)
    target = torch.randint(-1, 5, image[:, :1].shape)
    loss = cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(network.head, batch=True), network.coarse_heads)
    with mock.patch.object(processes, "world_size", lambda: 1):
        expected = step(*copy.deepcopy((network, loss)), image, target)
    shared = DistributedDataParallel(cs.lean(network), broadcast_buffers=False)
    value = sample_by_sample(shared, shared, levels_of(loss), image[half], target[half], torch.Tensor.backward)
    torch.testing.assert_close((value, [each.grad for each in network.parameters()]), expected)


if __name__ == "__main__":
    torch.manual_seed(0)
    image = torch.randn(4, 1, 6, 5, 4)
    target = torch.randint(-1, 9, (4, 1, 6, 5, 4))
    target[0, :, :4] = -1
    pairs = [(cs.Segmenter(torch.nn.Conv3d(1, 4, 3, padding=1), loss.head, decoder), loss) for loss, decoder in parts()]
    expected = [step(*copy.deepcopy(pair), image, target) for pair in pairs]
    processes.join(torch.device("cpu"))
    half = slice(2 * processes.rank(), 2 * processes.rank() + 2)
    for pair, whole in zip(pairs, expected, strict=True):
        network, loss = copy.deepcopy(pair)
        torch.testing.assert_close(
            step(DistributedDataParallel(network, broadcast_buffers=False), loss, image[half], target[half]), whole
        )
    lean_and_one_at_a_time(half)
    print(f"{len(pairs)} losses agree on {processes.world_size()} ranks\n", end="")
    processes.leave()
