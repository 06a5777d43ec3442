"""The losses over a softmax of all the classes. Each is a function of the sums of one fused kernel."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from compactseg import processes
from compactseg.encoding.heads import Head, ScoringHead, require_class_scores
from compactseg.encoding.label_sets import LabelSets, SetSoftmax, checked_sets, first_classes, softmax_of_sets
from compactseg.encoding.losses import (
    SMOOTH,
    TwoStepLoss,
    dice_terms,
    mean_over_samples,
    pooled,
    weighted_mean,
)
from compactseg.errors import InputError
from compactseg.kernels.chunks import sum_by_class
from compactseg.kernels.class_sums import with_class_sums
from compactseg.kernels.softmax import dense_softmax, streamed_softmax
from compactseg.processes import sum_across_ranks
from compactseg.values import choice, real, switch

Weights = Sequence[float] | Tensor | None
Sets = Sequence[Sequence[int]]


class SoftmaxLoss(TwoStepLoss):
    """Base of the losses that need a score for every class. Their labels may be sets of classes."""

    head: ScoringHead
    dense = False
    batch = False

    def __init__(self, head: Head, *, weight: Weights = None, ignore_index: int = -1, label_sets: Sets = ()) -> None:
        require_class_scores(self, head)
        super().__init__(head, weight=weight, ignore_index=ignore_index)
        self.label_sets: LabelSets = ()
        self.use_label_sets(label_sets)

    def use_label_sets(self, label_sets: Sets) -> None:
        sets = checked_sets(label_sets, self.num_classes)
        if self.num_classes <= self.ignore_index < self.num_classes + len(sets):
            raise InputError(f"ignore_index {self.ignore_index} is also the label of one of the label_sets")
        self.label_sets = sets
        self.num_labels = self.num_classes + len(sets)

    def layer(self, like: Tensor) -> tuple[Tensor, Tensor]:
        weight, bias = self.head.class_scorer()
        return weight.to(like), bias.to(like)

    @property
    def couples_samples(self) -> bool:
        return self.batch

    def softmax(self, rows: Tensor, labels: Tensor, mask: Tensor) -> SetSoftmax:
        softmax = dense_softmax if self.dense else streamed_softmax
        if self.label_sets:
            return softmax_of_sets(softmax, rows, *self.layer(mask), labels, mask, self.label_sets)
        log_p, volumes = softmax(rows, *self.layer(mask), labels, mask)
        return SetSoftmax(log_p, log_p, volumes)

    def reduce(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Sequence[Tensor]:
        """The log-probability of each voxel's label, (batch, voxels), and each class's predicted volume."""
        log_p, _, volumes = self.softmax(rows, classes, mask)
        return log_p, volumes

    def volumes(self, reduced: Sequence[Tensor], labels: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each class's overlap, predicted volume and true volume, all (batch, classes)."""
        log_p, predicted = reduced[:2]
        overlap, true = (sum_by_class(each, labels, self.num_labels) for each in (log_p.exp() * mask, mask))
        return overlap[:, : self.num_classes], predicted, true[:, : self.num_classes]

    def voxel_weights(self, classes: Tensor, mask: Tensor) -> Tensor:
        """A set has the mean weight of its classes."""
        if self.weight is None or not self.label_sets:
            return super().voxel_weights(classes, mask)
        of_sets = torch.stack([self.weight[list(members)].mean() for members in self.label_sets])
        return mask * torch.cat([self.weight, of_sets]).to(mask)[classes]


class StreamedDiceCELoss(SoftmaxLoss):
    """Dice + cross-entropy over all classes, in memory that doesn't grow with their number. It equals::

        weight, bias = head.class_scorer()
        scores = conv3d(input, weight[:, :, None, None, None], bias)
        monai.losses.DiceCELoss(softmax=True, to_onehot_y=True, ...)(scores, target)

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        include_background: count class 0 in the Dice term. nnU-Net doesn't, and the paper's formula does.
        batch: pool the Dice sums over the batch, in place of a Dice for each sample.
        weight: a weight for each class, in both terms as in MONAI.
        ignore_index: voxels with this target take no part.
        dense: store all the scores, as the paper's baseline does.
        lambda_dice: the weight of the Dice term.
        lambda_ce: the weight of the cross-entropy.
        label_smoothing: the share of the cross-entropy's target that is spread evenly over all classes.
        label_sets: with C classes, the target C + k means one of the classes in `label_sets[k]`.
    """

    def __init__(
        self,
        head: Head,
        *,
        include_background: bool = False,
        batch: bool = False,
        weight: Weights = None,
        ignore_index: int = -1,
        dense: bool = False,
        lambda_dice: float = 1.0,
        lambda_ce: float = 1.0,
        label_smoothing: float = 0.0,
        label_sets: Sets = (),
    ) -> None:
        super().__init__(head, weight=weight, ignore_index=ignore_index, label_sets=label_sets)
        self.include_background = switch("include_background", include_background, False)
        self.batch = switch("batch", batch, False)
        self.dense = switch("dense", dense, False)
        self.lambda_dice = real("lambda_dice", lambda_dice)
        self.lambda_ce = real("lambda_ce", lambda_ce)
        self.label_smoothing = real("label_smoothing", label_smoothing, most=1)

    def reduce(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Sequence[Tensor]:
        """With smoothing, also each sample's sum over its voxels of the weighted mean over all classes of log p.

        For any class k, log p_c = log p_k + score_c - score_k, and sums of scores follow from sums of features.
        """
        if not self.label_smoothing:
            return super().reduce(rows, classes, mask)
        first = first_classes(classes, self.label_sets, self.num_classes)
        rows, feature_sums = with_class_sums(rows, first, mask, self.num_classes)
        log_p, first_log_p, volumes = self.softmax(rows, classes, mask)
        weight, bias = self.layer(mask)
        shares = (torch.ones_like(bias) if self.weight is None else self.weight.to(bias)) / self.num_classes
        of_features = (feature_sums * (shares @ weight - shares.sum() * weight)).sum((1, 2))
        of_bias = sum_by_class(mask, first, self.num_classes) @ (shares @ bias - shares.sum() * bias)
        return log_p, volumes, shares.sum() * (first_log_p * mask).sum(1) + of_features + of_bias

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        dice = dice_terms(*self.volumes(reduced, classes, mask), self.batch)
        if self.weight is not None:
            dice = dice * self.weight.to(dice)
        dice = dice if self.include_background else dice[1:]
        weights = self.voxel_weights(classes, mask)
        cross_entropy = -weighted_mean(reduced[0] * weights, weights)
        if self.label_smoothing:
            cross_entropy = torch.lerp(cross_entropy, -weighted_mean(reduced[2], weights), self.label_smoothing)
        return self.lambda_dice * dice.mean() + self.lambda_ce * cross_entropy


class StreamedTverskyLoss(SoftmaxLoss):
    """MONAI's `TverskyLoss(softmax=True, to_onehot_y=True)`: the mean over classes of 1 - tp / (tp + a fp + b fn).

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        alpha: the weight of false positives.
        beta: the weight of false negatives.
        include_background: count class 0.
        batch: pool the sums over the batch.
        ignore_index: voxels with this target take no part.
        label_sets: with C classes, the target C + k means one of the classes in `label_sets[k]`.
    """

    def __init__(
        self,
        head: Head,
        *,
        alpha: float = 0.5,
        beta: float = 0.5,
        include_background: bool = False,
        batch: bool = False,
        ignore_index: int = -1,
        label_sets: Sets = (),
    ) -> None:
        super().__init__(head, ignore_index=ignore_index, label_sets=label_sets)
        self.alpha = real("alpha", alpha)
        self.beta = real("beta", beta)
        self.include_background = switch("include_background", include_background, False)
        self.batch = switch("batch", batch, False)

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        volumes = self.volumes(reduced, classes, mask)
        overlap, predicted, true = pooled(*volumes) if self.batch else volumes
        errors = self.alpha * (predicted - overlap) + self.beta * (true - overlap)
        terms = 1 - (overlap + SMOOTH) / (overlap + errors + SMOOTH)
        terms = terms[0] if self.batch else mean_over_samples(terms)
        return (terms if self.include_background else terms[1:]).mean()


class StreamedGeneralizedDiceLoss(SoftmaxLoss):
    """MONAI's `GeneralizedDiceLoss(softmax=True, to_onehot_y=True)`: one Dice of all classes' weighted volumes.

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        w_type: a class's weight is 1 over its true volume ("simple"), over its square ("square"), or 1 ("uniform").
            An absent class gets the largest weight of those that are present.
        include_background: count class 0.
        batch: pool the sums over the batch.
        ignore_index: voxels with this target take no part.
        label_sets: with C classes, the target C + k means one of the classes in `label_sets[k]`.
    """

    _POWERS = ("uniform", "simple", "square")

    def __init__(
        self,
        head: Head,
        *,
        w_type: str = "square",
        include_background: bool = False,
        batch: bool = False,
        ignore_index: int = -1,
        label_sets: Sets = (),
    ) -> None:
        super().__init__(head, ignore_index=ignore_index, label_sets=label_sets)
        self.power = self._POWERS.index(choice("w_type", w_type, self._POWERS))
        self.include_background = switch("include_background", include_background, False)
        self.batch = switch("batch", batch, False)

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        volumes = self.volumes(reduced, classes, mask)
        volumes = pooled(*volumes) if self.batch else volumes
        overlap, predicted, true = (each if self.include_background else each[:, 1:] for each in volumes)
        weights = (true.detach() ** -self.power).nan_to_num(posinf=0)
        weights = torch.where(weights > 0, weights, weights.amax(1, keepdim=True))
        terms = 1 - (2 * (overlap * weights).sum(1) + SMOOTH) / (((predicted + true) * weights).sum(1) + SMOOTH)
        return terms[0] if self.batch else mean_over_samples(terms)


class StreamedFocalLoss(SoftmaxLoss):
    """MONAI's `FocalLoss(use_softmax=True, to_onehot_y=True)`: the mean of -(1 - p)^gamma log p, over the class count.

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        gamma: how much less the voxels count that are right already. 0 gives the cross-entropy.
        weight: a factor for the voxels of each class.
        class_mean: divide by the class count, as MONAI does. With many classes that makes the gradient tiny.
        ignore_index: voxels with this target take no part.
        label_sets: with C classes, the target C + k means one of the classes in `label_sets[k]`.
    """

    def __init__(
        self,
        head: Head,
        *,
        gamma: float = 2.0,
        weight: Weights = None,
        class_mean: bool = True,
        ignore_index: int = -1,
        label_sets: Sets = (),
    ) -> None:
        super().__init__(head, weight=weight, ignore_index=ignore_index, label_sets=label_sets)
        self.gamma = real("gamma", gamma)
        self.class_mean = switch("class_mean", class_mean, True)

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        log_p = reduced[0]
        wrong = (-log_p.expm1()).clamp_min(1e-20)  # at 0, a gamma below 1 has no finite slope
        loss = -weighted_mean(wrong**self.gamma * log_p * self.voxel_weights(classes, mask), mask)
        return loss / self.num_classes if self.class_mean else loss


class StreamedTopKLoss(SoftmaxLoss):
    """nnU-Net's `TopKLoss`: the mean cross-entropy of the hardest voxels.

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        k: the percentage of the batch's voxels that count. As in nnU-Net, it is one of all, with the ignored ones.
        lambda_dice: the weight of an added Dice term without the background. nnU-Net's `DC_and_topk_loss` has 1.
        batch: pool that term's sums over the batch.
        weight: a factor for the cross-entropy of each class's voxels.
        ignore_index: voxels with this target take no part.
        label_sets: with C classes, the target C + k means one of the classes in `label_sets[k]`.
    """

    def __init__(
        self,
        head: Head,
        *,
        k: float = 10.0,
        lambda_dice: float = 0.0,
        batch: bool = False,
        weight: Weights = None,
        ignore_index: int = -1,
        label_sets: Sets = (),
    ) -> None:
        super().__init__(head, weight=weight, ignore_index=ignore_index, label_sets=label_sets)
        self.k = real("k", k, least=1e-6, most=100)
        self.lambda_dice = real("lambda_dice", lambda_dice)
        self.batch = switch("batch", batch, False)

    @property
    def couples_samples(self) -> bool:
        return True

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        loss = self._mean_of_largest(-(reduced[0] * self.voxel_weights(classes, mask)).flatten())
        if not self.lambda_dice:
            return loss
        return loss + self.lambda_dice * dice_terms(*self.volumes(reduced, classes, mask), self.batch)[1:].mean()

    def _mean_of_largest(self, losses: Tensor) -> Tensor:
        """Over all ranks. Each puts its own largest into its row of a table of zeros, which are no larger than any."""
        count = max(int(sum(processes.gather([len(losses)])) * self.k / 100), 1)
        largest = losses.topk(min(count, len(losses)), sorted=False).values
        if processes.world_size() == 1:
            return largest.mean()
        table = losses.new_zeros(processes.world_size(), count)
        table[processes.rank(), : len(largest)] = largest
        return sum_across_ranks(table).flatten().topk(count, sorted=False).values.mean()
