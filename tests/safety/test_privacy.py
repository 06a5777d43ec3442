"""What people share holds case names, and nothing else from their disk or their records."""

import csv
import io
import shutil
import sys
import zipfile

import numpy as np
import pydicom
import pytest
import torch

from tests.dicom_files import save_series
from tests.helpers import ROOT, contents, flags
from tests.safety.balls import BRIEF, ball, make_balls, make_sessions, save_ball


def unpacked(name, content):
    yield name, name.encode() + content
    if zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.namelist():
                yield from unpacked(f"{name}/{member}", archive.read(member))


def patients_series(folder):
    """With a slice that was exported twice, so that a warning names its file."""
    save_series(folder, ball(3)[0].astype(np.int16))
    for number, path in enumerate(sorted(folder.iterdir())):
        header = pydicom.dcmread(path)
        header.PatientName = header.PatientID = header.SeriesDescription = "Surname^Given"
        header.save_as(folder / f"Surname, Given {number}.dcm")
        path.unlink()
    shutil.copy(folder / "Surname, Given 3.dcm", folder / "Surname, Given 3 copy.dcm")
    return folder


@pytest.mark.slow
def test_no_command_writes_a_planted_name_or_a_path(compactseg, tmp_path, monkeypatch):
    home = tmp_path / "Surname Given 19900101"
    data = make_balls(home / "data", range(4))
    scans = home / "scans"
    patients_series(scans / "whole")
    for number in (9, 10, 11):
        (patients_series(scans / "holed") if number == 9 else scans / "holed").joinpath(
            f"Surname, Given {number}.dcm"
        ).unlink()
    cut = patients_series(scans / "short") / "Surname, Given 5.dcm"
    cut.write_bytes(cut.read_bytes()[:-700])
    shutil.make_archive(scans / "zipped", "zip", scans / "short")
    (scans / "cut.nii.gz").write_bytes(save_ball(scans / "good.nii.gz", 50).read_bytes()[:3000])
    out = home / "out"
    brief = flags(BRIEF | {"iterations_per_epoch": 2})
    with_model = ["--model", out / "model", "--output_dir"]
    compactseg("train", data, out / "model", *brief)
    with pytest.raises(SystemExit, match="Surname Given 19900101.scans.cut.nii.gz"):
        compactseg("segment", scans, *with_model, out / "results", "--volumes", "--overlay")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        compactseg("segment", scans.relative_to(tmp_path), *with_model, out.relative_to(tmp_path) / "relative")
    compactseg("segment", make_sessions(home / "bids"), *with_model, out / "derivative")
    compactseg("evaluate", data, *with_model, out / "evaluated", "--cases", "all")
    compactseg("score", out / "evaluated", data, "--output_dir", out / "scores")
    compactseg("crossvalidate", data, "--output_dir", out / "folds", *brief, "--val_fraction", 0.5)
    compactseg("compare", data, "--output_dir", out / "compared", *brief, "--bundles", "onehot")
    compactseg("export", out / "model")
    compactseg("export", out / "model", "--format", "onnx")
    compactseg("pack", out / "model", "--output_dir", out)
    secrets = [b"Surname", b"Given", b"1990-01", *(str(each).encode() for each in (tmp_path, ROOT, sys.prefix))]
    files = [each for item in contents(out).items() for each in unpacked(*item)]
    assert [(name, secret) for name, content in files for secret in secrets if secret in content] == []
    rows = {row["scan"]: row for row in csv.DictReader((out / "results" / "volumes.csv").read_text().splitlines())}
    assert rows.keys() == {"cut", "good", "holed", "short", "whole", "zipped"}
    assert all(rows[name]["warnings"] for name in rows.keys() - {"good"})
    assert torch.jit.load(out / "model" / "models" / "model.ts")(torch.zeros(1, 1, 16, 16, 16)).shape[1] == 8


@pytest.mark.parametrize(
    "saved", [str, lambda text: text.replace("\t", ";"), lambda text: "Our cohort\n\n" + text.replace("sub-", "")]
)
def test_only_the_named_columns_of_the_participants_are_copied(saved, model, compactseg, tmp_path):
    root = make_sessions(tmp_path / "bids")
    for person in range(2, 6):
        shutil.rmtree(root / f"sub-{person}")
    (root / "participants.tsv").write_text(saved((root / "participants.tsv").read_text()))
    words = ["segment", root, "--model", model(), "--output_dir", tmp_path / "out", "--participant_columns"]
    with pytest.raises(SystemExit, match="participants.tsv: it has no column sex"):
        compactseg(*words, "age,sex")
    compactseg(*words, "Age")
    row, _ = csv.DictReader((tmp_path / "out" / "volumes.csv").read_text().splitlines())
    assert row["age"] == "31"
    assert row.keys().isdisjoint({"name", "birth_date"})
