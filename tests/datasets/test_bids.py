"""Which files of a BIDS data set are used."""

import csv

import pytest

import compactseg as cs
from compactseg.cli import main
from compactseg.datasets.layouts import read_layout
from tests.helpers import CT_AFFINE, ct_phantom, save

IMAGE, TRUTH = ct_phantom(9)


def bids(root, scans, label_maps=(), tables=()):
    """Each of two subjects gets files with these names."""
    derivative = root / "derivatives" / "fmriprep"
    for subject in ("sub-01", "sub-02"):
        for folder, names in ((root, scans), (derivative, label_maps)):
            for name in names:
                save(
                    folder / subject / "anat" / f"{subject}_{name}.nii.gz",
                    TRUTH if "dseg" in name else IMAGE,
                    CT_AFFINE,
                )
    for name in tables:
        (derivative / f"{name}_dseg.tsv").write_text(f"index\tname\n1\t{name}")
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.9.0"}')
    return root


def test_the_phase_is_no_scan_and_a_subject_without_one_keeps_a_row(ct_model, tmp_path, capsys):
    root = bids(tmp_path / "raw", ["part-mag_CT", "part-phase_CT"])
    save(root / "sub-03" / "ses-a" / "anat" / "sub-03_ses-a_T2w.nii.gz", IMAGE, CT_AFFINE)
    main(["segment", str(root), "--model", str(ct_model), "--output_dir", str(tmp_path / "out")])
    assert "sub-01_part-phase_CT.nii.gz: not used, as it is the phase" in capsys.readouterr().err
    rows = list(csv.DictReader((tmp_path / "out" / "volumes.csv").read_text().splitlines()))
    assert [row["scan"] for row in rows] == [*(f"sub-0{n}/anat/sub-0{n}_part-mag" for n in (1, 2)), "sub-03/ses-a"]
    assert rows[2]["warnings"] == "skipped, as it has no CT"
    assert "skipped, as it has no CT" in (tmp_path / "out" / "check.html").read_text()


@pytest.mark.parametrize(
    ("scans", "label_maps", "choices", "entity", "image", "label"),
    [
        (
            ["T1w"],
            ["desc-aseg_dseg", "desc-aparc_dseg"],
            "desc-aparc and desc-aseg",
            "desc-aseg",
            "T1w",
            "desc-aseg_dseg",
        ),
        (["T1w"], ["desc-aseg_dseg", "dseg"], "desc-aseg and desc-none", "desc-none", "T1w", "dseg"),
        (["acq-a_T1w", "acq-b_T1w"], ["dseg"], "acq-a and acq-b", "acq-b", "acq-b_T1w", "dseg"),
        (["T1w"], ["acq-a_dseg", "acq-b_dseg"], "acq-a and acq-b", "acq-b", "T1w", "acq-b_dseg"),
        (
            ["T1w"],
            ["space-T1w_dseg", "space-orig_dseg"],
            "space-T1w and space-orig",
            "space-T1w",
            "T1w",
            "space-T1w_dseg",
        ),
        (["T1w"], ["space-MNI_dseg", "space-MNI_T1w"], "space-MNI", "space-MNI", "space-MNI_T1w", "space-MNI_dseg"),
    ],
)
def test_a_choice_is_listed_and_an_option_makes_it(scans, label_maps, choices, entity, image, label, tmp_path):
    root = bids(tmp_path, scans, label_maps)
    with pytest.raises(cs.InputError, match=f"{choices}. Pick.* --entities"):
        read_layout(root)
    layout = read_layout(root, entities=[entity])
    assert not layout.faults
    assert [[path.name for path in case.volumes] for case in layout.cases] == [
        [f"sub-0{n}_{name}.nii.gz" for name in (image, label)] for n in (1, 2)
    ]


def test_the_picked_label_maps_get_their_own_table_and_the_command_takes_the_option(tmp_path, capsys):
    root = bids(tmp_path, ["part-mag_T1w"], ["desc-aseg_dseg", "desc-aparc_dseg"], ["desc-aparc", "desc-aseg"])
    assert read_layout(root, entities=["desc-aseg"]).table.names[1] == "desc-aseg"
    main(["check", str(root), "--entities", "desc-aparc", "--unknown_labels", "background"])
    assert "Its plan" in capsys.readouterr().out
