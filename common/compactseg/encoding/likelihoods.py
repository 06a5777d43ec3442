"""The probability that a model gives a class."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.encoding.heads import AnyHead, has_bits, has_class_scores
from compactseg.kernels.softmax import streamed_softmax


def log_likelihood(head: AnyHead, rows: Tensor, classes: Tensor, temperature: float = 1.0) -> Tensor:
    """The log-probability that a head gives each row's class."""
    if has_class_scores(head):
        weight, bias = head.class_scorer()
        mask = torch.ones_like(rows[None, :, 0])
        return streamed_softmax(rows[None], weight / temperature, bias / temperature, classes[None], mask)[0][0]
    assert has_bits(head)
    signs = 2 * head.codebook.codewords()[classes] - 1
    return F.logsigmoid(head.bit_logits(rows, classes) * signs / temperature).sum(1)


def has_probabilities(network: Any) -> bool:
    return hasattr(network.decoder, "log_likelihood") or has_class_scores(network.head) or has_bits(network.head)


def log_probability(network: Any, rows: Tensor, classes: Tensor, temperature: float = 1.0) -> Tensor:
    """`log_likelihood` for a `Segmenter`. A decoder whose head can't tell has a method of that name."""
    if hasattr(network.decoder, "log_likelihood"):
        return network.decoder.log_likelihood(rows, classes, temperature)
    return log_likelihood(network.head, rows, classes, temperature)
