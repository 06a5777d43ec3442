"""Stock losses on scores that aren't stored. Each function here equals its loss's `forward`, or gives None.

Only losses that would build a one-hot target are here. torch's cross-entropy takes `Scores` as they are, and so a loss
that is made of these and of that, as MONAI's DiceCE and nnU-Net's are, needs nothing of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from monai.losses.focal_loss import sigmoid_focal_loss, softmax_focal_loss
from torch import Tensor, nn

from compactseg.encoding.endings import Ending, StackedEnding
from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.score_sums import labels_and_mask, softmax_sums, summed
from compactseg.encoding.scores import flat_ending, outside_graphs
from compactseg.kernels.chunks import sum_by_class
from compactseg.kernels.devices import autocast

Volumes = tuple[Tensor, Tensor, Tensor]  # each class's overlap, predicted volume and true volume


def _volumes(ending: Ending, labels: Tensor, mask: Tensor, *, sigmoid: bool = False, power: int = 1) -> Volumes:
    """All are (batch, classes). The predicted volume is the sum of p to the `power`."""

    def by_sigmoid(scores: Tensor, own: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        p = scores.sigmoid()
        return p.gather(1, own[:, None])[:, 0], counted.to(p) @ p**power

    if sigmoid:
        own_p, predicted = summed(ending, by_sigmoid, labels, mask)
    else:
        log_p, predicted = softmax_sums(ending, labels, mask, power)
        own_p = log_p.exp()
    overlap, true = (sum_by_class(each, labels, ending.shape[1]) for each in (own_p * mask, mask))
    return overlap, predicted, true


def _monai_volumes(loss: Any, ending: Ending, target: Tensor) -> Volumes | None:
    """Without the background and pooled over the batch, as the loss has it."""
    if loss.other_act is not None or not (loss.softmax or loss.sigmoid):
        return None
    labels, mask = labels_and_mask(ending, target, getattr(loss, "ignore_index", None))
    volumes = _volumes(
        ending, labels, mask, sigmoid=loss.sigmoid, power=2 if getattr(loss, "squared_pred", False) else 1
    )
    overlap, predicted, true = (each[:, 0 if loss.include_background else 1 :] for each in volumes)
    return (overlap.sum(0), predicted.sum(0), true.sum(0)) if loss.batch else (overlap, predicted, true)


def _reduced(terms: Tensor, reduction: str, ending: Ending) -> Tensor:
    if reduction == "none":
        return terms.view(*terms.shape, *[1] * (len(ending.shape) - 2))
    return terms.mean() if reduction == "mean" else terms.sum()


def _has_usual_weights(loss: Any, ending: Ending) -> bool:
    """The stock loss says what is wrong with any others."""
    weight = loss.class_weight
    count = ending.shape[1] - (not loss.include_background)
    return weight is None or (count > 1 and weight.shape in ((), (count,)) and not (weight < 0).any())


def _dice(loss: Any, ending: Ending, target: Tensor) -> Tensor | None:
    volumes = _has_usual_weights(loss, ending) and _monai_volumes(loss, ending, target)
    if not volumes:
        return None
    overlap, predicted, true = volumes
    size = 2 * (predicted + true - overlap) if loss.jaccard else predicted + true
    terms = 1 - (2 * overlap + loss.smooth_nr) / (size + loss.smooth_dr)
    return _reduced(terms if loss.class_weight is None else terms * loss.class_weight.to(terms), loss.reduction, ending)


def _generalized_dice(loss: Any, ending: Ending, target: Tensor) -> Tensor | None:
    if not (volumes := _monai_volumes(loss, ending, target)):
        return None
    overlap, predicted, true = volumes
    weights = loss.w_func(true.float()).nan_to_num(posinf=0)
    weights = torch.where(weights > 0, weights, weights.amax(-1, keepdim=True))
    numerator, denominator = ((each * weights).sum(-1, keepdim=True) for each in (2 * overlap, predicted + true))
    return _reduced(1 - (numerator + loss.smooth_nr) / (denominator + loss.smooth_dr), loss.reduction, ending)


def _tversky(loss: Any, ending: Ending, target: Tensor) -> Tensor | None:
    if not (volumes := _monai_volumes(loss, ending, target)):
        return None
    overlap, predicted, true = volumes
    errors = loss.alpha * (predicted - overlap) + loss.beta * (true - overlap)
    terms = 1 - (overlap + loss.smooth_nr) / (overlap + errors + loss.smooth_dr)
    return terms if loss.reduction == "none" else _reduced(terms, loss.reduction, ending)


def _focal(loss: Any, ending: Ending, target: Tensor) -> Tensor | None:
    """Without a reduction, its result has the scores' own size."""
    if loss.reduction == "none" or not _has_usual_weights(loss, ending):
        return None
    first = 0 if loss.include_background else 1
    alpha = None if loss.use_softmax and first and isinstance(loss.alpha, float) else loss.alpha
    focal = softmax_focal_loss if loss.use_softmax else sigmoid_focal_loss

    def terms(scores: Tensor, own: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        one_hot = torch.zeros_like(scores).scatter_(1, own[:, None], 1)
        return counted, counted.to(scores) @ focal(scores[:, first:], one_hot[:, first:], loss.gamma, alpha)

    ignore_index = getattr(loss, "ignore_index", None)
    mask, sums = summed(ending, terms, *labels_and_mask(ending, target, ignore_index))
    sums = sums if loss.class_weight is None else sums * loss.class_weight.to(sums)
    least = torch.finfo(torch.float32).eps
    if loss.reduction == "sum":
        return (sums / mask.sum(1, keepdim=True).clamp_min(least)).sum()
    return sums.sum() / mask.sum().clamp_min(least) / (sums.shape[1] if ignore_index is None else 1)


def _dice_focal(loss: Any, ending: Ending, target: Tensor) -> Tensor | None:
    focal = _focal(loss.focal, ending, target)
    dice = None if focal is None else _dice(loss.dice, ending, target)
    return None if dice is None else loss.lambda_dice * dice + loss.lambda_focal * focal


def _nnunet_dice(loss: Any, ending: Ending, target: Tensor, loss_mask: Tensor | None = None) -> Tensor | None:
    from nnunetv2.utilities.ddp_allgather import AllGatherGrad
    from nnunetv2.utilities.helpers import softmax_helper_dim1

    if loss.apply_nonlin is not softmax_helper_dim1 or (loss_mask is not None and loss_mask.shape != target.shape):
        return None
    labels, mask = labels_and_mask(ending, target, None)
    volumes = torch.stack(
        _volumes(ending, labels, mask if loss_mask is None else plain_tensor(loss_mask).flatten(1).to(mask))
    )
    if loss.batch_dice:
        volumes = volumes.sum(1, keepdim=True)
        volumes = AllGatherGrad.apply(volumes).sum(0) if loss.ddp else volumes
    overlap, predicted, true = volumes[..., 0 if loss.do_bg else 1 :]
    errors = predicted + true - 2 * overlap
    if getattr(loss, "clip_tp", None) is not None:
        overlap = overlap.clamp_min(loss.clip_tp)
    return -((2 * overlap + loss.smooth) / (2 * overlap + errors + loss.smooth).clamp_min(1e-8)).mean()


# By the class's full name. A subclass may do anything, and so stays as it is.
_EQUALS: dict[str, Callable[..., Tensor | None]] = {
    "monai.losses.dice.DiceLoss": _dice,
    "monai.losses.dice.GeneralizedDiceLoss": _generalized_dice,
    "monai.losses.dice.DiceFocalLoss": _dice_focal,
    "monai.losses.tversky.TverskyLoss": _tversky,
    "monai.losses.focal_loss.FocalLoss": _focal,
    "nnunetv2.training.loss.dice.SoftDiceLoss": _nnunet_dice,
    "nnunetv2.training.loss.dice.MemoryEfficientSoftDiceLoss": _nnunet_dice,
}


def _name_of(loss: nn.Module) -> str:
    return f"{type(loss).__module__}.{type(loss).__qualname__}"


def _streamed(loss: Any, input: Tensor, target: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    ending = flat_ending(input)
    if ending and not isinstance(ending, StackedEnding) and ending.shape[1] > 1 and getattr(loss, "to_onehot_y", True):
        if target.shape == (len(input), 1, *input.shape[2:]):
            with autocast(input.device, False):
                value = _EQUALS[_name_of(loss)](loss, ending, target, *arguments, **keywords)
            if value is not None:
                return value
    return type(loss).forward(loss, input, target, *arguments, **keywords)


def _forward(loss: nn.Module, input: Tensor, target: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    return outside_graphs(_streamed)(loss, input, target, *arguments, **keywords)


def stream_losses(loss: nn.Module) -> None:
    """Let each stock loss inside this one take scores that aren't stored. Any others it takes as before."""
    for part in loss.modules():
        if _name_of(part) in _EQUALS:
            part.forward = partial(_forward, part)
