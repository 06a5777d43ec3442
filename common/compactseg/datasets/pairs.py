"""A reference and a prediction, in terms in which they can be compared."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from compactseg.datasets.annotation import CoarseLabel
from compactseg.datasets.cases import Case, Labels
from compactseg.datasets.reading import label_grid, read_case_structures, read_structures
from compactseg.errors import warn
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import open_volume
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.relabelling import Relabelling


@dataclass(frozen=True)
class Pair:
    """A labelled case and its prediction's files.

    Attributes:
        case: has the reference.
        prediction: its label map, or its masks.
        ignore: the id of the reference's voxels that don't count.
        table: gives the ids of structures that go by name.
        relabelling: is applied to each of the two maps that still has the old ids.
        is_relabelled: the prediction is known to have the new ids.
        own_ids: where the prediction has a table of its own: the id that each of its ids stands for.
    """

    case: Case
    prediction: Labels
    ignore: int | None = None
    table: LabelTable | None = None
    relabelling: Relabelling | None = None
    is_relabelled: bool = False
    own_ids: Mapping[int, int] | None = None

    def grid(self) -> Volume:
        assert self.case.label is not None
        return open_volume(self.case.images[0]) if self.case.images else label_grid(self.case.label)

    def read_prediction(self, grid: Volume, *, strict: bool = True) -> LabelMap:
        if self.relabelling and self.is_relabelled:
            return read_structures(self.prediction, grid, self.table and self.relabelling.table(self.table.structures))
        found = read_structures(self.prediction, grid, self.table, strict=strict)
        if self.own_ids:
            return found.relabelled(self.own_ids)
        if self.relabelling and self.relabelling.has_old_ids(found.structures(), in_doubt=True):
            self.relabelling.require_apart(found.structures())
            return found.relabelled(self.relabelling.new_ids)
        return found

    def read(self, grid: Volume, *, strict: bool = True) -> tuple[LabelMap, LabelMap]:
        """The reference and the prediction, ready to be scored."""
        reference = read_case_structures(self.case, grid, self.table, strict=strict)
        return self.comparable(reference, self.read_prediction(grid, strict=strict))

    def comparable(self, reference: LabelMap, prediction: LabelMap) -> tuple[LabelMap, LabelMap]:
        """`reference` is as its file has it, and `prediction` has been relabelled."""
        annotation = self.case.annotation
        if self.relabelling and self.relabelling.has_old_ids(reference.structures(), in_doubt=False):
            reference = reference.relabelled(self.relabelling.new_ids)
            annotation = annotation.relabelled(self.relabelling.new_ids)
        elif self.relabelling:
            coarse = (CoarseLabel(id_, "", members) for id_, members in self.relabelling.coarse.items())
            annotation = replace(annotation, coarse=(*annotation.coarse, *coarse))
        return reference, annotation.comparable(prediction, reference)


def warn_of_other_ids(reference: LabelMap, prediction: LabelMap, pair: Pair) -> None:
    """Two maps of one anatomy that are numbered by different tables overlap, and hardly ever agree."""
    true = reference.flat()[::2, ::2, ::2]
    predicted = prediction.flat()[::2, ::2, ::2]
    both = (true > 0) & (predicted > 0) & (true != pair.ignore)
    own, others = (each.structures() - {pair.ignore} for each in (reference, prediction))
    if not own or not others:
        return
    overlap = np.count_nonzero(both) > 0.5 * min(np.count_nonzero(true), np.count_nonzero(predicted))
    never_agree = overlap and len(own) > 3 and np.mean(true[both] == predicted[both]) < 0.02
    if never_agree or len(own & others) < 0.2 * min(len(own), len(others)):
        source = Case("", (), pair.prediction).volumes[0]
        warn(
            f"{source}: it and {pair.case.volumes[-1]} share hardly an id for the same structure, so its score means "
            "nothing. If they are numbered by different tables, map one to the other with --relabel"
        )
