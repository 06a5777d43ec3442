import itertools

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import compactseg as cs
from compactseg.inference import blocks, inferer
from compactseg.inference.certainty import GridSample
from compactseg.inference.joined import Member, joined, log_likelihood, mirrored
from compactseg.inference.windows import Walk, Windows, blended_planes, gaussian, padded, window_starts


def dense_inference(image, predict, roi, overlap, shape):
    """Blend and resample whole tensors, straight from the definition."""
    missing = [max(r - n, 0) for r, n in zip(roi, image.shape[1:], strict=True)]
    pads = [(m // 2, m - m // 2) for m in missing]
    whole = torch.stack([torch.from_numpy(np.pad(c, pads, constant_values=c.min().item())) for c in image])
    offsets = torch.meshgrid(*[(torch.arange(r) - (r - 1) / 2) / (r / 8) for r in roi], indexing="ij")
    bell = torch.exp(-0.5 * sum(offset**2 for offset in offsets))
    total = None
    weight = torch.zeros(whole.shape[1:])
    for corner in itertools.product(*(window_starts(n, r, overlap) for n, r in zip(weight.shape, roi, strict=True))):
        box = tuple(slice(c, c + r) for c, r in zip(corner, roi, strict=True))
        output = predict(whole[None, :, *box])[0]
        total = torch.zeros(len(output), *weight.shape) if total is None else total
        total[:, *box] += output * bell
        weight[box] += bell
    inner = [slice(before, before + n) for (before, _), n in zip(pads, image.shape[1:], strict=True)]
    return F.interpolate((total / weight)[None, :, *inner], shape, mode="trilinear")


def random_task(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    size = rng.integers(3, 26, 3).tolist()
    roi = rng.integers(5, 13, 3).tolist()
    shape = size if seed % 4 == 0 else rng.integers(1, 40, 3).tolist()
    backbone = torch.nn.Sequential(torch.nn.Conv3d(2, 6, 3, padding=1), torch.nn.InstanceNorm3d(6))
    return torch.randn(2, 2, *size), backbone, roi, float(rng.choice([0, 0.25, 0.5, 0.7])), shape


@torch.no_grad()
@pytest.mark.parametrize("seed", range(16))
def test_streamed_inference_equals_dense_blending_resampling_and_argmax(seed):
    images, backbone, roi, overlap, shape = random_task(seed)
    head = cs.OneHotHead(6, cs.OneHotCodebook([2, 7, 150][seed % 3]))
    network = cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head)).eval()
    labels = cs.StreamedInferer(roi, overlap=overlap, sw_batch_size=[None, 2, 5][seed % 3])(images, network, shape)

    def all_scores(window):
        return F.conv3d(backbone(window), head.weight[:, :, None, None, None], head.bias)

    scores = torch.cat([dense_inference(image, all_scores, roi, overlap, shape) for image in images])
    assert (scores.amax(1, keepdim=True) - scores.gather(1, labels.long())).max() < 1e-4


@torch.no_grad()
@pytest.mark.parametrize("seed", range(12))
def test_blocks_cover_the_image_once_with_the_values_of_the_planes(seed, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_VOXELS", 40)
    images, backbone, roi, overlap, _ = random_task(seed)
    whole, inner = padded(images[0], roi, None)
    starts = [window_starts(side, size, overlap) for side, size in zip(whole.shape[1:], roi, strict=True)]
    walk = Walk(whole, inner, Windows(starts, gaussian(roi)), seed % 3, backbone)
    expected = torch.stack(list(blended_planes(walk)))
    covered = torch.zeros(expected.shape[:3])
    for box, block in blocks.blended_blocks(walk):
        torch.testing.assert_close(block, expected[box])
        covered[box] += 1
    assert (covered == 1).all()


@pytest.mark.parametrize("size", [1, 2, 7, 200])
def test_the_sample_for_the_certainty_is_the_same_grid_whatever_the_blocks(size):
    output = torch.randn(3, 45, 121, 2)
    sample = GridSample(output.shape[:3])
    for corner in itertools.product(*(range(0, side, size) for side in output.shape[:3])):
        box = tuple(slice(start, min(start + size, side)) for start, side in zip(corner, output.shape, strict=False))
        sample.add(box, output[box])
    assert torch.equal(sample.rows(), output[:, 1::2, 2::4].flatten(0, 2))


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


def one_hot(count, width=6):
    head = cs.OneHotHead(width, cs.OneHotCodebook(count))
    torch.nn.init.normal_(head.bias)
    return cs.Segmenter(torch.nn.Conv3d(2, width, 3, padding=1), head, cs.ArgmaxDecoder(head)).eval()


def scores_of(network, image):
    weight, bias = network.head.class_scorer()
    return F.conv3d(network.features(image), weight[..., None, None, None], bias)


@torch.no_grad()
@pytest.mark.parametrize("count", [4, 30])
@pytest.mark.parametrize("swaps", [False, True])
def test_mirroring_and_ensembles_average_the_scores_in_a_buffer_no_wider_than_the_classes(count, swaps):
    networks = [one_hot(count), one_hot(count, 3)]
    image = torch.randn(1, 2, 7, 6, 5)
    partners = [0, 2, 1, *range(3, count)] if swaps else list(range(count))
    both = [(scores_of(n, image) + scores_of(n, image.flip(2)).flip(2)[:, partners]) / 2 for n in networks]
    whole = mirrored(joined([Member(each) for each in networks]), partners)
    torch.testing.assert_close(scores_of(whole, image), sum(both) / 2)
    assert whole.features(image).shape[1] == min(count, 9 * (1 + swaps))
    labels = cs.StreamedInferer((7, 6, 5), mirror=partners)(image, networks[0])
    assert torch.equal(labels.long(), both[0].argmax(1, keepdim=True))


@torch.no_grad()
def test_a_mirrored_tree_takes_the_likelier_of_its_two_answers():
    head = cs.TreeHead(6, cs.BinaryCodebook(8))
    image = torch.randn(1, 2, 5, 4, 3)
    partners = torch.tensor([0, 2, 1, 3, 4, 5, 7, 6])
    network = cs.Segmenter(torch.nn.Conv3d(2, 6, 3, padding=1), head, cs.TreeDecoder(head)).eval()
    plain, other = (each[0].flatten(1).T for each in (network.features(image), network.features(image.flip(2)).flip(2)))
    first = network.decoder(plain)
    second = partners[network.decoder(other)]
    scores = [
        log_likelihood(head, plain, each) + log_likelihood(head, other, partners[each]) for each in (first, second)
    ]
    labels = cs.StreamedInferer((5, 4, 3), mirror=partners.tolist())(image, network)
    assert labels.ravel().tolist() == torch.where(scores[0] >= scores[1], first, second).tolist() != first.tolist()


def test_a_device_without_room_for_the_buffer_leaves_it_to_the_host(monkeypatch, terminal):
    network = one_hot(5)
    image = torch.randn(1, 2, 9, 9, 9)
    calls = []
    expected = cs.StreamedInferer(6)(image, network)

    def full_at_first(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            raise torch.OutOfMemoryError
        return blocks.blended_blocks(*arguments)

    monkeypatch.setattr(inferer, "blended_blocks", full_at_first)
    assert torch.equal(cs.StreamedInferer(6)(image, network), expected)
    assert "the host holds its buffer" in terminal.readouterr().err


@torch.no_grad()
@pytest.mark.parametrize("width", [3, 6])  # as many features as bits, and more
def test_a_code_for_labels_without_sides_is_averaged_with_its_mirror_image(width):
    head = cs.CodeHead(width, cs.BinaryCodebook(8))
    network = cs.Segmenter(torch.nn.Conv3d(2, width, 3, padding=1), head, cs.HardDecoder(head)).eval()
    image = torch.randn(1, 2, 5, 4, 3)
    mean = (network.features(image) + network.features(image.flip(2)).flip(2)) / 2
    labels = cs.StreamedInferer((5, 4, 3), mirror=list(range(8)))(image, network)
    assert torch.equal(labels.long(), network.decode(mean))
