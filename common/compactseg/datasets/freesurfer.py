"""FreeSurfer's subjects folder: <subject>/mri/ has the scan and its label maps."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.errors import warn
from compactseg.formats.relabel_tables import freesurfer_labels
from compactseg.formats.volumes import subfolders

# On the grid of the label maps, from the least processed on.
_SCANS = ("orig.mgz", "nu.mgz", "T1.mgz", "norm.mgz", "brainmask.mgz", "brain.mgz")


def _first_file(subject: Path, names: Sequence[str]) -> Path | None:
    return next((subject / "mri" / name for name in names if (subject / "mri" / name).is_file()), None)


def subjects_in(root: Path) -> list[Path]:
    """The subjects in a subjects folder, or the one that a folder is. FreeSurfer's templates are none."""
    if _first_file(root, _SCANS):
        return [root]
    folders = [each for each in subfolders(root) if not each.name.startswith("fsaverage")]
    if not any(_first_file(each, _SCANS) for each in folders):
        return []
    return folders


def subject_scans(root: Path) -> list[Case]:
    """A warning names each folder that has no scan."""
    cases = []
    for subject in subjects_in(root):
        if scan := _first_file(subject, _SCANS):
            cases.append(Case(subject.resolve().name if subject == root else subject.name, (scan,)))
        else:
            warn(f"{subject}: it has no mri/{_SCANS[0]} or later stage of that scan, so it is not used")
    return cases


def read_freesurfer(layout: Layout) -> bool:
    """The labels are aparc+aseg.mgz if every subject has it, or else aseg.mgz. `desc-NAME` picks mri/NAME.mgz."""
    scans = subject_scans(layout.root)
    if not scans:
        return False
    layout.has_entities = True
    picked = [f"{each.removeprefix('desc-')}.mgz" for each in layout.entities if each.startswith("desc-")]
    parcellated = all(scan.images[0].with_name("aparc+aseg.mgz").is_file() for scan in scans)
    name = picked[0] if picked else "aparc+aseg.mgz" if parcellated else "aseg.mgz"
    for scan in scans:
        if (label := scan.images[0].with_name(name)).is_file():
            layout.cases.append(Case(scan.name, scan.images, label))
        else:
            layout.faults.append(f"{scan.images[0]}: it has no {name} beside it")
    layout.modalities = layout.modalities or ["T1"]
    layout.usual_labels = freesurfer_labels()
    return True
