import functools
import hashlib
import http.server
import json
import shutil
import sys
import threading
import zipfile

import huggingface_hub
import monai.bundle
import numpy as np
import pytest
import torch

from compactseg.cli import main
from tests.helpers import BUNDLES, ROOT, blocks, contents, refusal, run, save, voxels

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"


@pytest.fixture
def copy(trained, tmp_path):
    return shutil.copytree(trained("hamming_graph"), tmp_path / "blocks")


@pytest.fixture(params=["file", "loopback"])
def address(request, tmp_path, monkeypatch):
    """The URL of the test's folder."""
    if request.param == "file":
        yield tmp_path.as_uri()
        return
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_pack_download_load_and_segment_give_back_the_same_model(copy, address, dataset, tmp_path, monkeypatch):
    main(["pack", str(copy), "--output_dir", str(tmp_path)])
    (far := tmp_path / "far away").mkdir()
    monkeypatch.chdir(far)
    monai.bundle.download(name="blocks", url=f"{address}/blocks_v0.1.0.zip", bundle_dir=far, progress=False)
    loaded = monai.bundle.load("blocks", bundle_dir=far, device="cpu")
    torch.testing.assert_close(loaded.state_dict(), torch.load(copy / "models" / "model.pt"), rtol=0, atol=0)
    results = [run(each, "inference", dataset / "imagesTs", each / "out") for each in (copy, far / "blocks")]
    assert contents(results[0]) == contents(results[1])


def test_a_zip_has_its_checksum_and_nothing_private(copy, tmp_path):
    save(copy / "docs" / "patient.nii.gz", blocks(0)[0])
    main(["pack", str(copy), "--output_dir", str(tmp_path), "--name", "shared"])
    path = tmp_path / "shared_v0.1.0.zip"
    assert (tmp_path / f"{path.name}.sha256").read_text().split() == [
        hashlib.sha256(path.read_bytes()).hexdigest(),
        path.name,
    ]
    expected = {*contents(BUNDLES / "hamming_graph"), "README.md", "models/model.pt", "models/codebook.yaml"}
    assert set(zipfile.ZipFile(path).namelist()) == {f"shared/{name}" for name in expected}


@pytest.mark.parametrize("lost", ["LICENSE", "docs/README.md", "models/model.pt"])
def test_an_incomplete_bundle_is_not_packed(copy, tmp_path, lost):
    (copy / lost).unlink()
    with pytest.raises(SystemExit, match=lost):
        main(["pack", str(copy), "--output_dir", str(tmp_path)])
    assert not list(tmp_path.glob("*zip*"))


def test_weights_that_do_not_match_are_refused(copy, trained, dataset, tmp_path):
    path = copy / "models" / "model.pt"
    scans = dataset / "imagesTs"
    torch.save(torch.load(path) | {"label_ids": torch.arange(8)}, path)
    assert "other label ids" in refusal(copy, "inference", scans, tmp_path / "out")
    shutil.copy(trained("binary") / "models" / "model.pt", path)
    assert "don't match the config" in refusal(copy, "inference", scans, tmp_path / "out")
    path.write_bytes(path.read_bytes()[:999])
    assert "truncated" in refusal(copy, "inference", scans, tmp_path / "out")


def test_a_format_from_the_future_is_refused(copy, dataset, tmp_path):
    metadata = json.loads((copy / "configs" / "metadata.json").read_text())
    metadata["compactseg"]["format_version"] += 1
    (copy / "configs" / "metadata.json").write_text(json.dumps(metadata))
    assert "newer compactseg" in refusal(copy, "inference", dataset / "imagesTs", tmp_path / "out")


def test_writing_bundles_keeps_a_users_edits(tmp_path):
    (edited := tmp_path / "binary" / "LICENSE").parent.mkdir()
    edited.write_text("mine")
    with pytest.raises(SystemExit, match="--force"):
        main(["bundles", str(tmp_path)])
    assert contents(tmp_path) == {"binary/LICENSE": b"mine"}


def test_forcing_bundles_sets_a_users_edits_aside(tmp_path, capsys):
    (edited := tmp_path / "binary" / "LICENSE").parent.mkdir()
    edited.write_text("mine")
    main(["bundles", str(tmp_path), "--force"])
    assert (tmp_path / "binary" / "LICENSE.kept1").read_text() == "mine"
    assert "LICENSE.kept1" in capsys.readouterr().err


def test_packing_brings_the_configs_of_format_1_up_to_date_and_warns_of_large_ids(tmp_path, capsys):
    before = contents(FORMAT_1)
    main(["pack", str(FORMAT_1 / "bundle"), "--output_dir", str(tmp_path)])
    assert "above 255 wrap" in capsys.readouterr().err
    zipfile.ZipFile(tmp_path / "bundle_v0.1.0.zip").extractall(tmp_path)
    assert contents(FORMAT_1) == before
    assert "@_meta_::" not in (tmp_path / "bundle" / "configs" / "inference.json").read_text()
    old = tmp_path / "old"
    main(["segment", str(FORMAT_1 / "scan.nii.gz"), "--model", str(FORMAT_1 / "bundle"), "--output_dir", str(old)])
    new = run(tmp_path / "bundle", "inference", FORMAT_1 / "scan.nii.gz", tmp_path / "new", format="nifti")
    assert np.array_equal(voxels(old / "scan_seg.nii.gz"), voxels(new / "scan_seg.nii.gz"))


@pytest.mark.parametrize("kind", ["train", "inference"])
def test_loading_has_no_side_effects(kind, monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda *_, **__: pytest.fail("it joined a group"))
    state = torch.get_rng_state()
    hook = sys.excepthook
    monai.bundle.load("bundle", bundle_dir=FORMAT_1.with_name("format_4"), workflow_type=kind, device="cpu")
    assert torch.equal(torch.get_rng_state(), state)
    assert sys.excepthook is hook


@pytest.mark.parametrize(("stated", "licence"), [({}, "other"), ({"license": "cc-by-nc-4.0"}, "cc-by-nc-4.0")])
def test_weights_with_terms_of_their_own_are_not_called_apache_on_a_hub(stated, licence, copy, tmp_path):
    (copy / "docs" / "data_license.txt").write_text("Not for commercial use.")
    metadata = copy / "configs" / "metadata.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | stated))
    main(["pack", str(copy), "--output_dir", str(tmp_path)])
    card = huggingface_hub.ModelCard(zipfile.ZipFile(tmp_path / "blocks_v0.1.0.zip").read("blocks/README.md").decode())
    assert card.data.license == licence
