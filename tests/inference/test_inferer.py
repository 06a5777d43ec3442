import itertools

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import compactseg as cs
from compactseg.inference.inferer import window_starts


def dense_inference(image, predict, roi, overlap, shape):
    """Blend and resample whole tensors, straight from the definition."""
    missing = [max(r - n, 0) for r, n in zip(roi, image.shape[1:], strict=True)]
    pads = [(m // 2, m - m // 2) for m in missing]
    padded = torch.stack([torch.from_numpy(np.pad(c, pads, constant_values=c.min().item())) for c in image])
    offsets = torch.meshgrid(*[(torch.arange(r) - (r - 1) / 2) / (r / 8) for r in roi], indexing="ij")
    gaussian = torch.exp(-0.5 * sum(offset**2 for offset in offsets))
    total, weight = None, torch.zeros(padded.shape[1:])
    for corner in itertools.product(*(window_starts(n, r, overlap) for n, r in zip(weight.shape, roi, strict=True))):
        box = tuple(slice(c, c + r) for c, r in zip(corner, roi, strict=True))
        output = predict(padded[None, :, *box])[0]
        total = torch.zeros(len(output), *weight.shape) if total is None else total
        total[:, *box] += output * gaussian
        weight[box] += gaussian
    inner = [slice(before, before + n) for (before, _), n in zip(pads, image.shape[1:], strict=True)]
    return F.interpolate((total / weight)[None, :, *inner], shape, mode="trilinear")


def random_task(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    size, roi = rng.integers(3, 26, 3).tolist(), rng.integers(5, 13, 3).tolist()
    shape = size if seed % 4 == 0 else rng.integers(1, 40, 3).tolist()
    backbone = torch.nn.Sequential(torch.nn.Conv3d(2, 6, 3, padding=1), torch.nn.InstanceNorm3d(6))
    return torch.randn(2, 2, *size), backbone, roi, float(rng.choice([0, 0.25, 0.5, 0.7])), shape


@torch.no_grad()
@pytest.mark.parametrize("seed", range(16))
def test_streamed_inference_equals_dense_blending_resampling_and_argmax(seed):
    images, backbone, roi, overlap, shape = random_task(seed)
    head = cs.OneHotHead(6, cs.OneHotCodebook([2, 7, 150][seed % 3]))
    network = cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head)).eval()
    labels = cs.StreamedInferer(roi, overlap=overlap)(images, network, shape)

    def all_scores(window):
        return F.conv3d(backbone(window), head.weight[:, :, None, None, None], head.bias)

    scores = torch.cat([dense_inference(image, all_scores, roi, overlap, shape) for image in images])
    assert (scores.amax(1, keepdim=True) - scores.gather(1, labels.long())).max() < 1e-4


@torch.no_grad()
def test_a_tree_descends_on_blended_features():
    images, backbone, roi, overlap, shape = random_task(1)
    head = cs.TreeHead(6, cs.BinaryCodebook(30))
    network = cs.Segmenter(backbone, head, cs.TreeDecoder(head), label_ids=range(0, 30000, 1000)).eval()
    labels = cs.StreamedInferer(roi, overlap=overlap)(images[:1], network, shape)
    assert labels.dtype == torch.int16
    assert (labels != network.decode(dense_inference(images[0], backbone, roi, overlap, shape))).float().mean() < 1e-3


def test_windows_are_spread_evenly_and_overlap_enough():
    assert window_starts(110, 64, 0.5) == [0, 23, 46]
    assert window_starts(64, 64, 0.5) == [0]
    assert window_starts(128, 64, 0.5) == [0, 32, 64]
