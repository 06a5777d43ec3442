"""Averages of several outputs, each again one `Segmenter`: a scan with its mirror image, and ensembles.

Scores are linear in the features. So the features lie side by side, and the last layers' weights beside each other.
Where that is wider than the class count, the scores themselves are blended.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from compactseg.encoding.codebooks import OneHotCodebook
from compactseg.encoding.decoders import ArgmaxDecoder, Decoder
from compactseg.encoding.heads import Head, OneHotHead, has_class_scores
from compactseg.encoding.likelihoods import log_likelihood
from compactseg.encoding.scores import features_of
from compactseg.errors import InputError
from compactseg.kernels.devices import own_random_state
from compactseg.kernels.pages import flipped_in_place, joined_channels
from compactseg.networks.segmenter import Segmenter


class Member(NamedTuple):
    """One of the outputs. Its own class `classes[c]` is the class c of the whole."""

    network: Any
    flips: Sequence[Sequence[int]] = ((),)  # its features are the mean over the image flipped along each set of axes
    classes: Sequence[int] | None = None


def linear_segmenter(backbone: nn.Module, weight: Tensor, bias: Tensor, label_ids: Sequence[int]) -> Segmenter:
    """A one-hot `Segmenter` with this last layer."""
    with own_random_state():
        head = OneHotHead(weight.shape[1], OneHotCodebook(len(weight)))
    head.weight = nn.Parameter(weight)
    head.bias = nn.Parameter(bias)
    network = Segmenter(backbone, head, ArgmaxDecoder(head), label_ids=label_ids)
    network.label_ids = network.label_ids.to(weight.device)
    return network


def _features(member: Member, image: Tensor) -> Tensor:
    total = None
    for axes in member.flips:
        seen = image.flip([2 + axis for axis in axes]) if axes else image
        output = flipped_in_place(features_of(member.network(seen)), axes)
        total = output if total is None else total.float().add_(output)
    assert total is not None
    return total if len(member.flips) == 1 else total.div_(len(member.flips))


class _MemberOutputs(nn.Module):
    """The members' features, or with `layers` the sum of their scores."""

    def __init__(self, members: Sequence[Member], layers: Sequence[Tensor] | None = None) -> None:
        super().__init__()
        self.networks = nn.ModuleList(member.network for member in members)
        self.members = members
        self.layers = layers
        self.label_ids = members[0].network.label_ids

    def forward(self, image: Tensor) -> Tensor:
        if self.layers is None:
            parts = [_features(member, image) for member in self.members]
            return parts[0] if len(parts) == 1 else joined_channels(parts)
        total: Any = 0
        for member, layer in zip(self.members, self.layers, strict=True):
            features = _features(member, image).movedim(1, -1).float()
            with torch.autocast(image.device.type, enabled=False):
                total += features @ layer.T
        return total.movedim(-1, 1)


class _Averaged(Segmenter):
    """Its members have applied their heads already."""

    def __init__(self, members: Sequence[Member], decoder: Any) -> None:
        super().__init__(_MemberOutputs(members), decoder.head, decoder)
        self.label_ids = members[0].network.label_ids

    def features(self, image: Tensor) -> Tensor:
        return self.backbone(image)


class _Vote(Decoder):
    """For heads without class scores: of the classes that the members decode, the one that all find likeliest."""

    def __init__(self, head: Head, members: Sequence[Member]) -> None:
        super().__init__(head)
        self.members = members
        every = range(head.codebook.num_classes)
        device = members[0].network.label_ids.device
        self.classes = [torch.tensor(member.classes or every, device=device) for member in members]

    def forward(self, rows: Tensor) -> Tensor:
        networks = [member.network for member in self.members]
        parts = list(zip(networks, rows.split([n.head.out_channels for n in networks], 1), self.classes, strict=True))
        named = torch.stack([own.argsort()[network.decoder(part)] for network, part, own in parts])
        doubtful = (named != named[0]).any(0).nonzero()[:, 0]
        if len(doubtful):
            options = named[:, doubtful]
            scores = [
                torch.stack([log_likelihood(net.head, part[doubtful], own[each]) for net, part, own in parts]).sum(0)
                for each in options
            ]
            named[0, doubtful] = options.gather(0, torch.stack(scores).argmax(0, keepdim=True))[0]
        return named[0]

    def log_likelihood(self, rows: Tensor, classes: Tensor, temperature: float) -> Tensor:
        """Of the members' mean probability."""
        heads = [member.network.head for member in self.members]
        parts = zip(heads, rows.split([head.out_channels for head in heads], 1), self.classes, strict=True)
        each = torch.stack([log_likelihood(head, part, own[classes], temperature) for head, part, own in parts])
        return each.logsumexp(0) - math.log(len(each))


def joined(members: Sequence[Member]) -> Segmenter:
    """A network whose scores are the mean of the members' scores."""
    ids = members[0].network.label_ids
    heads = [member.network.head for member in members]
    if len(members) == 1 and members[0].classes is None and isinstance(members[0].network, Segmenter):
        return _Averaged(members, members[0].network.decoder).eval()
    if not all(map(has_class_scores, heads)):
        if any(isinstance(head, torch.jit.ScriptModule) for head in heads):
            raise InputError("a scripted network without class scores can't be averaged; use models/model.pt")
        width = sum(head.out_channels for head in heads)
        return _Averaged(members, _Vote(Head(width, width, OneHotCodebook(len(ids))), members)).eval()
    rows: list[Any] = [list(member.classes) if member.classes else slice(None) for member in members]
    layers = [
        [each[own].detach() / len(heads) for each in h.class_scorer()] for h, own in zip(heads, rows, strict=True)
    ]
    weights = [weight for weight, _ in layers]
    bias = torch.stack([bias for _, bias in layers]).sum(0)
    if sum(weight.shape[1] for weight in weights) > len(ids):
        scores = _MemberOutputs(members, weights)
        identity = torch.eye(len(ids), device=ids.device)
        return linear_segmenter(scores, identity, bias, ids.tolist()).eval()
    return linear_segmenter(_MemberOutputs(members), torch.cat(weights, 1), bias, ids.tolist()).eval()


def mirrored(network: Any, partners: Sequence[int]) -> Segmenter:
    """The mean of a network's scores and of those for the mirrored image, in which class c shows as `partners[c]`."""
    networks = (
        [each.network for each in network.backbone.members]
        if isinstance(network.backbone, _MemberOutputs)
        else [network]
    )
    if list(partners) == list(range(len(partners))):
        return joined([Member(each, [(), (0,)]) for each in networks])
    return joined([member for each in networks for member in (Member(each), Member(each, [(0,)], partners))])


def _kept_apart(network: Any) -> Sequence[Member]:
    """The members whose narrow outputs lie side by side in this network's, if it has such."""
    backbone = getattr(network, "backbone", None)
    return backbone.members if isinstance(backbone, _MemberOutputs) and backbone.layers is None else ()


def parts_of(network: Any) -> list[Any]:
    """The networks that make this one's narrow output. They take turns, to share their memory."""
    return [_MemberOutputs([member]) for member in _kept_apart(network)] or [network]


def mirror_opinions(network: Any, rows: Tensor) -> tuple[Tensor, Tensor] | None:
    """The classes that the image and its mirror image give alone, if the rows of `mirrored` keep the two apart."""
    members = _kept_apart(network)
    if not members or not members[-1].classes:
        return None
    parts = rows.split([member.network.head.out_channels for member in members], 1)
    plain, mirror = members[:2]
    partners = torch.tensor(mirror.classes, device=rows.device).argsort()
    return plain.network.decoder(parts[0]), partners[mirror.network.decoder(parts[1])]
