"""The network that a new run starts from: its codebook, and any pretrained weights."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from scipy import sparse
from torch import nn

from compactseg.bundle.metadata import read_metadata
from compactseg.bundle.weights import weights_file
from compactseg.datasets.survey import Survey
from compactseg.errors import InputError
from compactseg.formats.codebook_files import load_codebook
from compactseg.formats.tensors import read_tensors
from compactseg.networks.segmenter import Segmenter

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Start:
    """Called once, before the first step. It says where the codebook came from.

    Attributes:
        network: `network_def` as a `Segmenter`.
        encoding: the bundle's. A pretrained head is kept only for the same one.
    """

    network: Segmenter
    network_def: nn.Module
    encoding: str
    survey: Survey
    assignment: Callable[[Any, sparse.csr_array], str] | None = None
    codebook_file: Path | None = None
    finetune_from: Path | None = None

    def __call__(self) -> str:
        codebook = self.network.head.codebook
        if self.finetune_from:
            head_kept = self._take_over(self.finetune_from)
            logger.info("Fine-tuning %s: %s is kept", self.finetune_from, "all" if head_kept else "its backbone")
            if head_kept:
                return "kept from the pretrained bundle"
        if self.codebook_file:
            load_codebook(codebook, self.codebook_file, label_ids=self.survey.table.ids)
            return "read from a file"
        return self.assignment(codebook, self.survey.adjacency) if self.assignment else "in the order of the ids"

    def _take_over(self, bundle: Path) -> bool:
        """Copy the backbone, and the head too if it has the same encoding, labels and shapes."""
        weights = weights_file(bundle)
        old = read_tensors(weights)
        new = self.network_def.state_dict()
        fitting = {key for key, tensor in new.items() if key in old and old[key].shape == tensor.shape}
        if isinstance(self.network_def, Segmenter):
            backbone = {key for key in new if key.startswith("backbone.")}
        else:  # its last layers are those that have the class count for a size
            backbone = {
                key for key, tensor in new.items() if key in fitting or len(self.survey.table) not in tensor.shape
            }
        if not backbone <= fitting:
            raise InputError(f"{weights}: its backbone doesn't match the config, at {min(backbone - fitting)}")
        head = read_metadata(bundle)["compactseg"].get("encoding") == self.encoding and not self.codebook_file
        head = head and all(key in fitting for key in new if not key.startswith("coarse_heads."))
        head = head and ("label_ids" not in new or torch.equal(old["label_ids"], new["label_ids"].cpu()))
        self.network_def.load_state_dict({key: old[key] for key in (fitting if head else backbone)}, strict=False)
        return head
