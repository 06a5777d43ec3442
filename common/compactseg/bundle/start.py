"""The network that a new run starts from: its codebook, and any pretrained weights."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import nn

from compactseg.bundle.metadata import read_metadata, read_plan
from compactseg.bundle.weights import weights_file
from compactseg.datasets.structures import plain_name
from compactseg.datasets.survey import Survey
from compactseg.encoding.heads import Head, has_class_scores
from compactseg.errors import InputError
from compactseg.formats.codebook_files import load_codebook
from compactseg.formats.tensors import read_tensors
from compactseg.imaging.labels import LabelTable
from compactseg.networks.segmenter import Segmenter

logger = logging.getLogger(__name__)

_HANDICAP = 2.0  # of the bias of all of a known class's new twins together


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
            kept = self._take_over(self.finetune_from)
            logger.info("Fine-tuning %s: its backbone and %d of its classes are kept", self.finetune_from, kept)
            if kept:
                return "kept from the pretrained bundle"
        if self.codebook_file:
            load_codebook(codebook, self.codebook_file, label_ids=self.survey.table.ids)
            return "read from a file"
        return self.assignment(codebook, self.survey.adjacency) if self.assignment else "in the order of the ids"

    def _take_over(self, bundle: Path) -> int:
        """Copy the backbone, and with the same encoding as much of the head as fits. Returns the classes kept."""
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
        self.network_def.load_state_dict({key: old[key] for key in backbone}, strict=False)
        if read_metadata(bundle)["compactseg"].get("encoding") != self.encoding or self.codebook_file:
            return 0
        old_table = read_plan(bundle).table
        sources = _same_classes(self.survey.table, old_table)
        head = {key: old[key] for key in fitting}
        if list(sources.values()) != list(range(len(old_table))) or len(sources) != len(self.survey.table):
            by_class = [key for key in self._keys_by_class() if key in old and old[key].shape[1:] == new[key].shape[1:]]
            if len(sources) < 2 or not by_class:
                return 0
            head |= {key: self._rows(old[key], sources) for key in by_class}
        if any(key not in head for key in new if not key.startswith(("coarse_heads.", "label_ids"))):
            return 0
        head.pop("label_ids", None)
        self.network_def.load_state_dict(head, strict=False)
        return len(sources)

    def _keys_by_class(self) -> list[str]:
        """Of the weights that have a row for each class."""
        heads = [each for each in self.network_def.modules() if isinstance(each, Head) and has_class_scores(each)]
        scoring = {id(tensor) for head in heads for tensor in head.class_scorer()}
        return [key for key, each in self.network_def.named_parameters(remove_duplicate=False) if id(each) in scoring]

    def _rows(self, old: torch.Tensor, sources: dict[int, int]) -> torch.Tensor:
        """A new class begins as a less likely twin of the known one that it touches most."""
        known = list(sources)
        nearest = np.take(known, self.survey.adjacency[:, known].argmax(1))
        rows = old[[sources.get(own, sources[other]) for own, other in enumerate(nearest.tolist())]]
        if rows.dim() == 1:
            new = [each for each in range(len(rows)) if each not in sources]
            twins = np.bincount(nearest[new])[nearest[new]]
            rows[new] -= _HANDICAP + torch.from_numpy(np.log(twins)).to(rows)
        return rows


def _same_classes(new: LabelTable, old: LabelTable) -> dict[int, int]:
    """The old class that each new one is, by its name. With the same ids, only names that have moved count."""
    by_name = {plain_name(name): number for number, name in enumerate(old.names)}
    found = {number: by_name[plain_name(name)] for number, name in enumerate(new.names) if plain_name(name) in by_name}
    if new.ids == old.ids and (len(by_name) < len(old) or all(each == own for own, each in found.items())):
        return dict(enumerate(range(len(old))))
    return {0: 0} | found
