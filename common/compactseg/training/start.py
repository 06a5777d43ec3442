"""The network that a new run starts from: its codebook, and any pretrained weights."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from scipy import sparse

from compactseg.bundle.metadata import read_metadata
from compactseg.bundle.weights import read_tensors, weights_file
from compactseg.datasets.survey import Survey
from compactseg.errors import InputError
from compactseg.formats.codebook_files import load_codebook
from compactseg.network import Segmenter
from compactseg.settings import Settings

Assignment = Callable[[Any, sparse.csr_array], str]


def initialise(
    network: Segmenter, encoding: str, assignment: Assignment | None, survey: Survey, settings: Settings
) -> str:
    """Prepare the network for its first step, and say where its codebook came from."""
    if settings.finetune_from:
        same_encoding = read_metadata(settings.finetune_from)["compactseg"].get("encoding") == encoding
        head_kept = _take_over(network, settings.finetune_from, head=same_encoding and not settings.codebook_file)
        print(f"Fine-tuning {settings.finetune_from}: " + ("all is kept" if head_kept else "its backbone is kept"))
        if head_kept:
            return "kept from the pretrained bundle"
    if settings.codebook_file:
        load_codebook(network.head.codebook, settings.codebook_file, label_ids=survey.table.ids)
        return "read from a file"
    return assignment(network.head.codebook, survey.adjacency) if assignment else "in the order of the ids"


def _take_over(network: Segmenter, bundle: Path, *, head: bool) -> bool:
    """Copy the backbone, and the head too if it is wanted and has the same labels and shapes."""
    old = read_tensors(weights_file(bundle))
    new = network.state_dict()
    fitting = {key for key, tensor in new.items() if key in old and old[key].shape == tensor.shape}
    backbone = {key for key in new if key.startswith("backbone.")}
    if not backbone <= fitting:
        raise InputError(f"{weights_file(bundle)}: its backbone doesn't match the config, at {min(backbone - fitting)}")
    head = head and all(key in fitting for key in new if not key.startswith("coarse_heads."))
    head = head and torch.equal(old["label_ids"], new["label_ids"].cpu())
    network.load_state_dict({key: old[key] for key in (fitting if head else backbone)}, strict=False)
    return head
