"""The network that a new run starts from: its codebook, and any pretrained weights."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from scipy import sparse

from compactseg.datasets.survey import Survey
from compactseg.errors import InputError
from compactseg.formats.codebook_files import load_codebook
from compactseg.formats.tensors import read_tensors
from compactseg.networks.segmenter import Segmenter
from compactseg.settings import Settings

logger = logging.getLogger(__name__)

Assignment = Callable[[Any, sparse.csr_array], str]


class Pretrained(NamedTuple):
    """The bundle that a fine-tuning starts from."""

    folder: Path
    weights: Path
    has_same_encoding: bool


def initialise(
    network: Segmenter, assignment: Assignment | None, survey: Survey, settings: Settings, pretrained: Pretrained | None
) -> str:
    """Prepare the network for its first step, and say where its codebook came from."""
    codebook_file = settings.options.encoding.codebook_file
    if pretrained:
        head_kept = _take_over(network, pretrained.weights, head=pretrained.has_same_encoding and not codebook_file)
        logger.info("Fine-tuning %s: %s is kept", pretrained.folder, "all" if head_kept else "its backbone")
        if head_kept:
            return "kept from the pretrained bundle"
    if codebook_file:
        load_codebook(network.head.codebook, codebook_file, label_ids=survey.table.ids)
        return "read from a file"
    return assignment(network.head.codebook, survey.adjacency) if assignment else "in the order of the ids"


def _take_over(network: Segmenter, weights: Path, *, head: bool) -> bool:
    """Copy the backbone, and the head too if it is wanted and has the same labels and shapes."""
    old = read_tensors(weights)
    new = network.state_dict()
    fitting = {key for key, tensor in new.items() if key in old and old[key].shape == tensor.shape}
    backbone = {key for key in new if key.startswith("backbone.")}
    if not backbone <= fitting:
        raise InputError(f"{weights}: its backbone doesn't match the config, at {min(backbone - fitting)}")
    head = head and all(key in fitting for key in new if not key.startswith("coarse_heads."))
    head = head and torch.equal(old["label_ids"], new["label_ids"].cpu())
    network.load_state_dict({key: old[key] for key in (fitting if head else backbone)}, strict=False)
    return head
