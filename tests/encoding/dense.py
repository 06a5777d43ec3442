"""Each loss by MONAI's own or by its definition, on dense scores. Ignored voxels are taken out of them."""

import torch
from monai import losses
from torch.nn import functional as F

import compactseg as cs

OF_MONAI = {"softmax": True, "to_onehot_y": True}


def top_k(scores, target, k, weight=None):
    """nnU-Net's, to which tests/foreign holds ours directly."""
    each = F.cross_entropy(scores, target[:, 0], weight, ignore_index=-1, reduction="none").flatten()
    return each.topk(max(int(len(each) * k / 100), 1)).values.mean()


def draw_pair(name, head, rng, **fixed):
    """One of our losses with random options, and its dense namesake."""
    count = head.codebook.num_classes
    dtype = next(head.parameters()).dtype
    sums = {"include_background": bool(rng.integers(2)), "batch": bool(rng.integers(2))} | fixed
    weight = torch.from_numpy(rng.uniform(0.1, 1, count)).to(dtype) if rng.integers(2) else None
    if name == "dice_ce":
        own = {"lambda_dice": rng.uniform(0, 2), "lambda_ce": rng.uniform(0, 2), "label_smoothing": rng.uniform(0, 0.4)}
        options = sums | own | {"weight": weight}
        return cs.StreamedDiceCELoss(head, **options), losses.DiceCELoss(**OF_MONAI, **options)
    if name == "tversky":
        options = sums | {"alpha": rng.uniform(), "beta": rng.uniform()}
        return cs.StreamedTverskyLoss(head, **options), losses.TverskyLoss(**OF_MONAI, **options)
    if name == "generalized_dice":
        options = sums | {"w_type": str(rng.choice(["square", "simple", "uniform"]))}
        return cs.StreamedGeneralizedDiceLoss(head, **options), losses.GeneralizedDiceLoss(**OF_MONAI, **options)
    if name == "focal":
        options = {"gamma": rng.choice([0, 0.5, 2, 3.5]), "weight": weight}
        return cs.StreamedFocalLoss(head, **options), losses.FocalLoss(use_softmax=True, to_onehot_y=True, **options)
    k = rng.uniform(5, 90)
    return cs.StreamedTopKLoss(head, k=k, weight=weight), lambda scores, target: top_k(scores, target, k, weight)


NAMES = ["dice_ce", "tversky", "generalized_dice", "focal", "top_k"]


def scores_of(head, output):
    weight, bias = head.class_scorer()
    return F.conv3d(output, weight.to(output)[:, :, None, None, None], bias.to(output))


def with_sets(scores, target, sets, smoothing=0.0):
    """Dice+CE for labels that may be sets, by the definition."""
    count = scores.shape[1]
    possible = torch.zeros(count + len(sets) + 1, count, dtype=scores.dtype)  # the last row is for ignored voxels
    for label, members in enumerate([*([each] for each in range(count)), *sets]):
        possible[label, list(members)] = 1
    labels = target.flatten(1)
    p = scores.softmax(1).flatten(2).transpose(1, 2)
    valid = labels >= 0
    true = possible[labels] * (labels < count)[..., None]
    known = (1 - possible[labels] + true) * valid[..., None]
    dice = 1 - (2 * (p * true).sum(1) + 1e-5) / ((p * known).sum(1) + true.sum(1) + 1e-5)
    cross_entropy = -(p * possible[labels]).sum(2)[valid].log().mean()
    return dice[:, 1:].mean() + (1 - smoothing) * cross_entropy - smoothing * p[valid].log().mean()
