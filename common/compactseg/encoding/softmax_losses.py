"""The losses over a softmax of all the classes."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from compactseg.encoding.heads import Head, ScoringHead, require_class_scores
from compactseg.encoding.losses import HeadLoss, dice_terms, weighted_mean
from compactseg.kernels.chunks import sum_by_class
from compactseg.kernels.softmax import dense_softmax, streamed_softmax
from compactseg.values import switch


class StreamedDiceCELoss(HeadLoss):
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
    """

    head: ScoringHead

    def __init__(
        self,
        head: Head,
        *,
        include_background: bool = False,
        batch: bool = False,
        weight: Sequence[float] | Tensor | None = None,
        ignore_index: int = -1,
        dense: bool = False,
    ) -> None:
        require_class_scores(self, head)
        super().__init__(head, weight=weight, ignore_index=ignore_index)
        self.include_background = switch("include_background", include_background, False)
        self.batch = switch("batch", batch, False)
        self.dense = switch("dense", dense, False)

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        weight, bias = (tensor.to(mask) for tensor in self.head.class_scorer())
        log_p, predicted = (dense_softmax if self.dense else streamed_softmax)(rows, weight, bias, classes, mask)
        overlap = sum_by_class(log_p.exp() * mask, classes, self.num_classes)
        dice = dice_terms(overlap, predicted, sum_by_class(mask, classes, self.num_classes), self.batch)
        if self.weight is not None:
            dice = dice * self.weight.to(dice)
        dice = dice if self.include_background else dice[1:]
        weights = self.voxel_weights(classes, mask)
        return dice.mean() - weighted_mean(log_p * weights, weights)
