"""Adding structures to a trained model. The model labels all that the user has not, and so teaches what it knows."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from compactseg import processes
from compactseg.bundle.loading import load_pipeline
from compactseg.datasets.annotation import Annotation
from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.datasets.reading import open_scan, read_case_structures, unknown_ids
from compactseg.datasets.structures import ids_by_name, plain_name
from compactseg.errors import InputError, held_warnings
from compactseg.files import cache_folder, checksum_of, sha256, user_path, write_bytes
from compactseg.formats.nifti import label_map_bytes
from compactseg.formats.units import named
from compactseg.imaging.labels import Label, LabelTable, Node, renumbered
from compactseg.inference.pipeline import Pipeline
from compactseg.progress_bars import progress_bar
from compactseg.values import switch
from compactseg.version import __version__


def _joined(old: LabelTable, own: LabelTable) -> tuple[LabelTable, dict[int, int]]:
    """The old table with the new labels, and each own id's id there. A new one keeps its id if that is free."""
    known = ids_by_name(old)
    taken = {*old.ids, *(node.id for node in old.tree)}
    free = itertools.count(max(*taken, *own.ids, own.ignore or 0) + 1)
    labels = [*own.labels[1:], *([Label(own.ignore, "ignore")] if own.ignore else [])]
    new_ids = {
        each.id: known.get(plain_name(each.name)) or (next(free) if each.id in taken else each.id) for each in labels
    }
    added = [each._replace(id=new_ids[each.id]) for each in own.labels[1:] if new_ids[each.id] not in old.ids]
    roots = [node.id for node in old.tree if node.parent is None][:1]
    tree = (*old.tree, *(Node(*label, root) for label in added for root in roots))
    table = replace(old.with_labels(added, "the added labels"), tree=tree, ignore=new_ids.get(own.ignore or 0))
    return table, new_ids


@dataclass(frozen=True)
class Teacher:
    """Turns a data set of a few structures into one with all the classes of a bundle too."""

    bundle: Path
    device: object

    @cached_property
    def _pipeline(self) -> Pipeline:
        return load_pipeline(self.bundle, device=self.device)

    def __call__(self, layout: Layout, strict: bool) -> Layout:
        """Unless it is `strict`, ids that the data's table lacks count as not drawn."""
        if not layout.cases[0].images or self._pipeline.table.combinations:
            raise InputError(f"{layout.root}: --keep_classes needs images, and a model whose structures don't overlap")
        own = layout.table or LabelTable.unnamed(
            {id_ for case in layout.cases for id_ in read_case_structures(case, None, None).structures()}, layout.root
        )
        table, new_ids = _joined(self._pipeline.table, own)
        bar = progress_bar("Labelling", len(layout.cases), "case", layout.cases)
        cases = processes.on_first_rank(lambda: [self._completed(case, own, new_ids, strict) for case in bar])
        modalities = layout.modalities or self._pipeline.modalities
        return replace(layout, cases=cases, table=table, table_is_partial=False, modalities=modalities)

    def _completed(self, case: Case, own: LabelTable, new_ids: dict[int, int], strict: bool) -> Case:
        """Its label map lies in the user's cache, so that a run that is resumed has the same."""
        basis = (__version__, self._pipeline.checksum, named(), own, new_ids, strict, list(map(sha256, case.files())))
        path = cache_folder() / "taught" / f"{checksum_of(basis)[:32]}.nii.gz"
        if not path.exists():
            scan = open_scan(case.images, len(self._pipeline.modalities))
            drawn = read_case_structures(case, scan[0], own, strict=strict)
            unknown = own.unknown(drawn.structures())
            if unknown and strict:
                raise unknown_ids(case, unknown)
            with held_warnings():
                taught = self._pipeline({"image": scan})["pred"].numpy()[0]
            ids = renumbered(drawn.flat(), new_ids | dict.fromkeys(unknown, 0))
            ids = np.where(ids > 0, ids, taught)
            write_bytes(path, label_map_bytes(ids, scan[0]))
        return replace(case, label=path, annotation=Annotation())


def teacher_for(finetune_from: object, keep_classes: object, device: object) -> Teacher | None:
    """None unless the user asks to keep the pretrained model's classes."""
    if not switch("keep_classes", keep_classes):
        return None
    return Teacher(user_path(finetune_from, "finetune_from"), device)
