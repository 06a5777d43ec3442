"""A backbone that ends in features, a head, and the way from the head's output to label ids."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from compactseg.encoding.decoders import Decoder
from compactseg.encoding.heads import Head
from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.scores import Scores, features_of, outside_graphs
from compactseg.errors import InputError
from compactseg.kernels.chunks import is_eager


class Segmenter(nn.Module):
    """A backbone and an encoding. Its state dict holds the weights, the codebook and the label ids.

    `forward` gives class scores that aren't stored; in training with deep supervision, a list of them, finest first.
    `features` gives the head's narrow output behind them, and so does the `forward` of an exported network. `decode`
    turns either into label ids.

    Args:
        backbone: returns (batch, head.in_channels, *space), or a list of feature maps that starts with it.
        head: the last layer.
        decoder: a decoder of that head.
        label_ids: the id of each class. The default is the class's index.
        coarse_channels: the widths of the further feature maps that get heads, for deep supervision.
    """

    label_ids: Tensor

    def __init__(
        self,
        backbone: nn.Module,
        head: Head,
        decoder: Decoder,
        *,
        label_ids: Sequence[int] | None = None,
        coarse_channels: Sequence[int] = (),
    ) -> None:
        super().__init__()
        ids = range(head.codebook.num_classes) if label_ids is None else label_ids
        if len(ids) != head.codebook.num_classes:
            raise InputError(f"there are {len(ids)} label ids for {head.codebook.num_classes} classes")
        if any(each != int(each) for each in ids):
            raise InputError("label ids must be whole numbers")
        if decoder.head is not head:
            raise InputError("the decoder belongs to another head")
        self.backbone = backbone
        self.head = head
        self.decoder = decoder
        self.coarse_heads = nn.ModuleList(head.with_width(width) for width in coarse_channels)
        self.register_buffer("label_ids", torch.tensor(list(ids), dtype=torch.long))

    def forward(self, image: Tensor) -> Tensor:
        output = self.features(image)
        if not torch.jit.is_scripting():
            if is_eager():
                return self._as_scores(output)
        return output

    def _as_scores(self, output: Any) -> Any:
        heads = [self.head, *self.coarse_heads]
        return outside_graphs(_scores)(output, heads)

    def features(self, image: Tensor) -> Tensor:
        """The head's narrow output, (batch, channels, *space).

        Args:
            image: (batch, channels, *space).
        """
        features = self.backbone(image)
        if isinstance(features, Tensor):
            return self.head(features)
        if not torch.jit.is_scripting():
            if self.training and len(self.coarse_heads) > 0:
                return self._all_levels(features)
        return self.head(features[0])

    def _all_levels(self, features: list[Tensor]) -> Any:
        return [head(level) for head, level in zip([self.head, *self.coarse_heads], features, strict=False)]

    @torch.jit.export
    def decode(self, output: Tensor) -> Tensor:
        """Label ids, (batch, 1, *space).

        Args:
            output: the network's, (batch, channels, *space).
        """
        if not torch.jit.is_scripting():
            output = features_of(output)
        if output.dim() < 2:
            raise InputError("the output to decode must be (batch, channels, *space)")
        rows = output.movedim(1, output.dim() - 1).reshape(-1, output.shape[1])
        return self.label_ids[self.decoder(rows.float())].view_as(output[:, :1])


def _scores(output: Tensor | list[Tensor], heads: list[Any]) -> Scores | list[Scores]:
    if isinstance(output, Tensor):
        return Scores.of(heads[0].ending(plain_tensor(output)), output)
    return [Scores.of(head.ending(plain_tensor(level)), level) for level, head in zip(output, heads, strict=False)]
