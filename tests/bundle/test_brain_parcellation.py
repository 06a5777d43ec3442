"""The trained model that comes with the repository."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from monai.data import MetaTensor

import compactseg as cs
from compactseg import wiring
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.pack import check_bundle
from compactseg.formats.volumes import open_volume
from compactseg.imaging.hierarchy import paths
from compactseg.imaging.sides import mirrored_classes
from tests.helpers import BUNDLES, SHARED, dice, needs_shared, voxels

BRAIN = BUNDLES / "brain_parcellation"


def test_it_can_be_shared_and_carries_its_terms():
    check_bundle(BRAIN)
    assert (BRAIN / "models" / "model.pt").stat().st_size <= 15e6
    assert all(
        word in (BRAIN / "docs" / "data_license.txt").read_text()
        for word in ("CC BY-NC", "OASIS", "Neuromorphometrics")
    )


def test_its_first_stage_is_the_brain_extractor():
    for name in ("models/model.pt", "configs/metadata.json", "configs/inference.json"):
        assert (BRAIN / "first_stage" / name).read_bytes() == (BUNDLES / "brain_extraction" / name).read_bytes()
    assert sum(path.stat().st_size for path in BRAIN.rglob("model.pt")) <= 15e6


def test_without_its_first_stage_it_warns_of_a_scan_with_its_skull(terminal):
    head = MetaTensor(torch.rand(1, 10, 10, 10) + 1, torch.diag(torch.tensor([15.0, 15, 15, 1])))  # 3.4 litres
    head.meta["filename_or_obj"] = "head"
    wiring.CheckScand("head", plan=replace(read_plan(BRAIN), first_stage=None))({"head": head})
    assert "head: the scan seems to have its skull" in terminal.readouterr().err


@pytest.mark.slow
@needs_shared
def test_the_extractor_finds_the_brain_in_a_real_t2():
    scan, mask = (SHARED / "raw_heads" / kind / "ms01_T2.nii.gz" for kind in ("images", "labels"))
    assert dice(np.asarray(cs.segment(scan, BUNDLES / "brain_extraction").dataobj) == 1, voxels(mask) > 0) > 0.92


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("person", ["ms01", "ms12"])
def test_a_real_head_has_nearly_the_same_intracranial_volume_in_three_contrasts(person):
    plan = read_plan(BRAIN)
    stage = wiring.first_stage(plan, BRAIN, "cpu", amp=False)
    scans = map(open_volume, (SHARED / "raw_heads" / "images").glob(f"{person}_*"))
    sizes = [stage.apply(scan.read_image(), scan.world, plan.windows, scan.path)[1].ml for scan in scans]
    assert len(sizes) == 3
    assert max(sizes) < 1.05 * min(sizes)


def test_its_labels_pair_up_for_mirroring():
    names = read_plan(BRAIN).table.names
    other = {"Left": "Right", "Right": "Left"}
    expected = [" ".join(other.get(word, word) for word in name.split()) for name in names]
    assert [names[partner] for partner in mirrored_classes(names)] == expected


def test_its_tree_goes_from_hemispheres_over_tissues_and_lobes_to_structures():
    table = read_plan(BRAIN).table
    names = {node.id: node.name for node in table.tree}
    found = {
        table.names[at]: [names[each] for each in paths(table.tree)[id_][1:-1]]
        for at, id_ in enumerate(table.ids)
        if id_
    }
    assert found["Left PrG precentral gyrus"] == ["Left hemisphere", "Left cerebral cortex", "Left frontal lobe"]
    assert found["Right Putamen"] == ["Right hemisphere", "Right deep structures"]
    assert all(path[0].startswith(name.split()[0]) or path[0] == "midline" for name, path in found.items())
    assert sorted(cs.Model(BRAIN, level=1).labels.values()) == [
        "Left hemisphere",
        "Right hemisphere",
        "background",
        "midline",
    ]
