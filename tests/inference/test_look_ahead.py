"""A GPU's way through a folder, taken on the CPU."""

import threading
from unittest import mock

import pytest

from compactseg.inference import evaluator
from compactseg.inference.preprocessing import LoadScand
from compactseg.inference.writer import ResultWriter
from tests.helpers import CT_AFFINE, contents, ct_phantom, refusal, run, save


@pytest.fixture
def scans(tmp_path):
    for seed, name in enumerate("abcde"):
        save(tmp_path / "in" / f"{name}.nii", ct_phantom(seed)[0], CT_AFFINE)
    return tmp_path / "in"


@pytest.fixture
def read(monkeypatch):
    """Turns looking ahead on, and gives the names of the scans that have been read."""
    names = []
    load = LoadScand.apply
    monkeypatch.setattr(LoadScand, "apply", lambda s, item, *rest: names.append(item["name"]) or load(s, item, *rest))
    monkeypatch.setattr(evaluator, "scans_ahead", lambda _: 2)
    return names


def test_results_warnings_and_faults_are_those_of_one_scan_after_the_other(ct_model, scans, tmp_path, request):
    (scans / "c.nii").write_bytes((scans / "c.nii").read_bytes()[:999])
    save(scans / "d.nii", ct_phantom(3)[0] + 3000, CT_AFFINE)
    in_turn = refusal(ct_model, "inference", scans, tmp_path / "out", confidence=True)
    expected = contents(tmp_path / "out")
    (tmp_path / "out").rename(tmp_path / "in turn")
    request.getfixturevalue("read")
    assert refusal(ct_model, "inference", scans, tmp_path / "out", confidence=True) == in_turn
    assert "4 of 5 scans" in in_turn
    assert contents(tmp_path / "out") == expected
    warned = {
        row[0] for row in (tmp_path / "out" / "volumes.csv").read_text("utf-8-sig").splitlines() if "Hounsfield" in row
    }
    assert warned == {"d"}


def test_two_scans_are_predicted_while_one_is_written(ct_model, scans, tmp_path, read, monkeypatch):
    predicted = threading.Event()
    predict = evaluator.predict
    write = ResultWriter.write
    read_by_then = []

    def noted(prepared, *rest):
        if prepared["name"] == "d":
            predicted.set()
        return predict(prepared, *rest)

    def waiting(writer, case, *rest):
        if case.name == "b":
            assert predicted.wait(60)
        if case.name in "ab":
            read_by_then.append(set(read))
        return write(writer, case, *rest)

    monkeypatch.setattr(evaluator, "predict", noted)
    monkeypatch.setattr(ResultWriter, "write", waiting)
    run(ct_model, "inference", scans, tmp_path / "out", report=False)
    assert read_by_then == [set("a"), set("abcd")]


def test_a_scan_with_a_current_result_is_not_read(ct_model, scans, tmp_path, read):
    run(ct_model, "inference", scans, tmp_path / "out", report=False)
    for name in "abce":
        (tmp_path / "out" / f"{name}_seg.nii.gz").unlink()
    read.clear()
    run(ct_model, "inference", scans, tmp_path / "out", report=False)
    assert sorted(read) == list("abce")


def test_a_users_own_postprocessing_gets_the_scans_in_their_turn(ct_model, scans, tmp_path, read):
    seen = []

    def noting(item):
        seen.append((item["name"], threading.current_thread()))
        return item

    with mock.patch("builtins.noting", noting, create=True):
        run(ct_model, "inference", scans, tmp_path / "out", report=False, **{"postprocessing#transforms#0": "$noting"})
    assert seen == [(name, threading.current_thread()) for name in "abcde"]
