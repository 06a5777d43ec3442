"""The loss that a training runs with: the one that the user names, fitted to the labels that the data set has."""

from __future__ import annotations

from collections.abc import Callable

from torch import nn

from compactseg.encoding.heads import Head, has_class_scores
from compactseg.encoding.label_sets import LabelSets
from compactseg.encoding.losses import DeepSupervisionLoss, HeadLoss
from compactseg.encoding.softmax_losses import (
    SoftmaxLoss,
    StreamedDiceCELoss,
    StreamedFocalLoss,
    StreamedGeneralizedDiceLoss,
    StreamedTopKLoss,
    StreamedTverskyLoss,
)
from compactseg.errors import InputError
from compactseg.networks.segmenter import Segmenter

# By the names in `options.training.LOSS_NAMES`. Each takes the head, and whether Dice is pooled over the batch.
LOSSES: dict[str, Callable[[Head, bool], SoftmaxLoss]] = {
    "dice_ce": lambda head, batch: StreamedDiceCELoss(head, batch=batch),
    "smoothed_dice_ce": lambda head, batch: StreamedDiceCELoss(head, batch=batch, label_smoothing=0.1),
    "dice": lambda head, batch: StreamedDiceCELoss(head, batch=batch, lambda_ce=0),
    "ce": lambda head, batch: StreamedDiceCELoss(head, lambda_dice=0),
    "tversky": lambda head, batch: StreamedTverskyLoss(head, alpha=0.3, beta=0.7, batch=batch),
    "generalized_dice": lambda head, batch: StreamedGeneralizedDiceLoss(head, batch=batch),
    "focal": lambda head, batch: StreamedFocalLoss(head, class_mean=False),
    "topk": lambda head, batch: StreamedTopKLoss(head),
    "dice_topk": lambda head, batch: StreamedTopKLoss(head, lambda_dice=1, batch=batch),
}


def training_loss(
    loss: nn.Module, *, network: Segmenter, name: str | None = None, label_sets: LabelSets = ()
) -> nn.Module:
    """A loss at every level that the network supervises.

    Args:
        loss: the config's.
        network: has the heads.
        name: one of `LOSSES`, to take the place of `loss`. That still says whether Dice is pooled over the batch.
        label_sets: the classes that each further label stands for.
    """
    if name and not has_class_scores(network.head):
        raise InputError(
            f"--loss_name {name} needs a score for every class, and {type(network.head).__name__} has none; use the "
            "bundle onehot or learned_code"
        )
    if isinstance(loss, HeadLoss) and loss.head is not network.head:
        raise InputError(f"{type(loss).__name__} has another head than the network; give it `$@network.head`")
    if name:
        loss = LOSSES[name](network.head, getattr(loss, "batch", False))
    if label_sets and not isinstance(loss, SoftmaxLoss):
        raise InputError(
            f"{type(loss).__name__} can't learn from partly labelled cases or coarse labels, as it has no "
            "probability for a set of classes; use the bundle onehot or learned_code"
        )
    if isinstance(loss, SoftmaxLoss) and label_sets:
        loss.use_label_sets(label_sets)
    return DeepSupervisionLoss(loss, network.coarse_heads)
