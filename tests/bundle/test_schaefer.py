"""The included model of 1,000 parcels."""

from collections import Counter

import nibabel as nib
import numpy as np
import pytest

import compactseg as cs
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.pack import check_bundle
from compactseg.included import model_path
from compactseg.workflows.demo import template
from compactseg.workflows.models import own_bundle
from tests.helpers import BUNDLES, HEAD, ROOT, contents, dice, segmented_with_doubts

SCHAEFER = BUNDLES / "schaefer_parcellation"
PARCELS = range(1001, 2001)


def test_it_can_be_shared_and_carries_its_terms():
    check_bundle(SCHAEFER)
    assert contents(SCHAEFER / "first_stage") == contents(BUNDLES / "brain_parcellation" / "first_stage")
    terms = (SCHAEFER / "docs" / "data_license.txt").read_text()
    assert [word for word in ("CC BY-NC", "OASIS", "Neuromorphometrics", "CBIG") if word not in terms] == []


def test_its_name_stands_for_it_unless_a_model_of_the_users_has_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schaefer").mkdir()  # as a folder of results might be called
    assert model_path("model", "schaefer") == SCHAEFER
    (tmp_path / "schaefer" / "configs").mkdir()
    assert model_path("model", "schaefer").resolve() == tmp_path / "schaefer"


def test_a_bundle_named_brain_in_the_working_folder_is_not_the_default_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "brain" / "configs").mkdir(parents=True)
    assert own_bundle(None) == BUNDLES / "brain_parcellation"


def test_its_tree_goes_from_hemispheres_over_networks_to_parcels():
    nodes = {node.id: node for node in read_plan(SCHAEFER).table.tree}
    networks = Counter(nodes[nodes[id_].parent].name for id_ in PARCELS)
    assert (len(networks), networks["Left visual network"], networks["Right somatomotor network"]) == (14, 81, 103)
    sides = [nodes[nodes[nodes[id_].parent].parent].name for id_ in PARCELS]
    assert sides == ["Left hemisphere"] * 500 + ["Right hemisphere"] * 500
    assert networks.keys() < set(cs.Model("schaefer", level=2).labels.values())


@pytest.mark.slow
def test_on_the_template_its_parcels_lie_where_the_atlas_has_them():
    ids = np.asarray(cs.segment(template(), "schaefer").dataobj)
    atlas = np.asarray(nib.load(ROOT / "recipes" / "schaefer_atlas.nii.gz").dataobj)
    in_both = (ids > 1000) & (atlas > 0)
    assert in_both.sum() > 500_000
    assert dice(ids[in_both], 1000 + atlas[in_both]) > 0.6


@pytest.mark.slow
@pytest.mark.skipif(not HEAD.exists(), reason="Debian's package mricron-data has the head")
def test_a_head_with_its_skull_gets_every_parcel_and_no_warning():
    ids, doubts = segmented_with_doubts(HEAD, "schaefer", amp=False)
    assert doubts == ""
    assert np.setdiff1d(PARCELS, ids).tolist() == []
