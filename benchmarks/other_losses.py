"""Each loss against its dense namesake, at 1,000 classes."""

import torch
from monai import losses
from torch.nn import functional as F

import compactseg as cs
from benchmarks.losses import forward_and_backward
from benchmarks.meter import DEVICE, fresh
from benchmarks.tables import agree
from tests.encoding.dense import scores_of, top_k

OF_MONAI = {"softmax": True, "to_onehot_y": True, "include_background": False}


def _summed(head):
    def cross_entropy(scores, target):
        return F.cross_entropy(scores, target[:, 0], reduction="sum")

    return lambda features, target: cs.streamed_sum(head, features, cross_entropy, target) / target.numel()


PAIRS = {
    "Dice+CE": (cs.StreamedDiceCELoss, losses.DiceCELoss(**OF_MONAI)),
    "with label smoothing": (
        lambda head: cs.StreamedDiceCELoss(head, label_smoothing=0.1),
        losses.DiceCELoss(**OF_MONAI, label_smoothing=0.1),
    ),
    "Tversky": (cs.StreamedTverskyLoss, losses.TverskyLoss(**OF_MONAI)),
    "generalised Dice": (cs.StreamedGeneralizedDiceLoss, losses.GeneralizedDiceLoss(**OF_MONAI)),
    "focal": (cs.StreamedFocalLoss, losses.FocalLoss(use_softmax=True, to_onehot_y=True)),
    "top-k": (cs.StreamedTopKLoss, lambda scores, target: top_k(scores, target, 10)),
    "`streamed_sum` of a cross-entropy": (_summed, lambda scores, target: F.cross_entropy(scores, target[:, 0])),
}


def side(name, is_dense):
    torch.manual_seed(0)
    head = cs.OneHotHead(32, cs.OneHotCodebook(1000)).to(DEVICE)
    ours, dense = PAIRS[name]
    function = (lambda features, target: dense(scores_of(head, features), target)) if is_dense else ours(head)
    return forward_and_backward(function, head.weight, 1000, 64, not is_dense, 2 if is_dense else 4)


def other_losses(args):
    print("\n### Each loss, 1,000 classes, 64^3\n\n| loss | compactseg | dense | faster |\n|---|---|---|---|")
    for name in PAIRS:
        ours, dense = (fresh("other_losses.side", name, is_dense) for is_dense in (False, True))
        agree(ours, dense)
        cells = [f"{each['seconds']:.2f} s, {each['mib']:,.0f} MiB" for each in (ours, dense)]
        print(f"| {name} | {' | '.join(cells)} | {dense['seconds'] / ours['seconds']:.1f}x |", flush=True)
