"""What every one of the nine bundles must do."""

import json
import re
import shutil

import jsonschema
import monai.bundle
import numpy as np
import onnxruntime
import pytest
import torch
from monai.bundle import ConfigParser, ConfigWorkflow
from monai.data import MetaTensor, decollate_batch, list_data_collate

from compactseg.bundle.encodings import ENCODINGS
from compactseg.cli import main
from tests.helpers import BUNDLES, IDS, SHARED, contents, dice, needs_shared, run, voxels

pytestmark = pytest.mark.parametrize("name", ENCODINGS)


def test_the_committed_bundle_is_what_the_table_writes(name, once):
    written = once("written", lambda folder: main(["bundles", str(folder)]))
    assert contents(written / name) == contents(BUNDLES / name)


@pytest.mark.slow
def test_it_learns_moves_and_segments(name, trained, dataset, tmp_path, monkeypatch):
    moved = shutil.copytree(trained(name), tmp_path / "some where", ignore=shutil.ignore_patterns("training"))
    monkeypatch.chdir(moved)
    run(moved, "inference", dataset / "imagesTs", tmp_path / "out", bundle_root=None)
    assert dice(voxels(tmp_path / "out" / "new_seg.nii.gz"), voxels(dataset / "labelsTs" / "new.nii.gz")) > 0.85


@pytest.fixture(params=["untrained", "trained"])
def bundle(request, name, trained):
    return BUNDLES / name if request.param == "untrained" else trained(name)


@needs_shared
def test_its_metadata_follows_the_schema(bundle):
    schema = json.loads((SHARED / "meta_schema_20240725.json").read_text())
    jsonschema.validate(json.loads((bundle / "configs" / "metadata.json").read_text()), schema)


def test_it_passes_the_zoos_checks_without_writing_anything(bundle, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configs = bundle / "configs"
    for config, kind in (("train", "train"), ("inference", "infer"), ("evaluate", "infer")):
        workflow = ConfigWorkflow(str(configs / f"{config}.json"), workflow_type=kind)
        workflow.initialize()
        assert workflow.check_properties() == []
    for config in ("train", "inference"):
        monai.bundle.verify_net_in_out("network_def", str(configs / "metadata.json"), str(configs / f"{config}.json"))
    assert not contents(tmp_path)


def test_the_trained_one_describes_its_own_data_and_no_local_path(name, trained, dataset):
    metadata = json.loads((trained(name) / "configs" / "metadata.json").read_text())
    classes = metadata["network_data_format"]["outputs"]["pred"]["channel_def"]
    page = (trained(name) / "docs" / "README.md").read_text()
    assert (list(classes), classes["2"], classes["1000"]) == (list(map(str, IDS)), "left eye", " %x")
    assert float(re.search(r"validation Dice \| ([\d.]+)", page)[1]) == pytest.approx(
        metadata["eval_metrics"]["mean_dice"], abs=1e-4
    )
    for content in contents(trained(name)).values():
        assert str(dataset.parent).encode() not in content
        assert str(BUNDLES).encode() not in content


@pytest.mark.slow
def test_its_exports_match_eager_results(name, trained, tmp_path):
    bundle = shutil.copytree(trained(name), tmp_path / name)
    main(["export", str(bundle)])
    main(["export", str(bundle), "--format", "onnx"])
    eager = monai.bundle.load(name, bundle_dir=tmp_path, device="cpu").eval()
    image = torch.randn(1, 1, 16, 16, 16)
    with torch.no_grad():
        output = eager.features(image)
        script = torch.jit.load(bundle / "models" / "model.ts")
        ids = eager.decode(output)
        torch.testing.assert_close(script(image), output, atol=1e-3, rtol=1e-3)
        assert torch.equal(script.decode(output), ids)
    network, decoder = (
        onnxruntime.InferenceSession(bundle / "models" / f"{part}.onnx") for part in ("model", "decoder")
    )
    np.testing.assert_allclose(network.run(None, {"image": image.numpy()})[0], output, atol=1e-3, rtol=1e-3)
    rows = output[0].flatten(1).T.contiguous().numpy()
    assert np.mean(decoder.run(None, {"rows": rows})[0] == ids.ravel().numpy()) > 0.999
    assert len(ids.unique()) > 2
    assert all(
        b"site-packages" not in (bundle / "models" / f"{part}.onnx").read_bytes() for part in ("model", "decoder")
    )


@pytest.mark.parametrize("way", ["path", "scripted", "loader"])
def test_composing_the_four_parts_gives_the_labels_of_run(name, way, trained, dataset, tmp_path):
    scan = dataset / "imagesTs" / "new_0000.nii.gz"
    parser = ConfigParser()
    expected = voxels(run(trained(name), "inference", scan, tmp_path, amp=False) / "new_seg.nii.gz")
    parser.read_config(trained(name) / "configs" / "inference.json")
    parser.read_meta(trained(name) / "configs" / "metadata.json")
    parser["amp"] = False
    pre, inferer, network, post = map(
        parser.get_parsed_content, ("preprocessing", "inferer", "network_def", "postprocessing")
    )
    network.eval().load_state_dict(torch.load(trained(name) / "models" / "model.pt"))
    data = pre({"image": MetaTensor(voxels(scan), torch.eye(4)) if way == "scripted" else str(scan)})
    if way == "loader":
        batch = list_data_collate([data])
        (data,) = decollate_batch(batch | {"pred": inferer(batch["image"], network)})
    else:
        data["pred"] = inferer(data["image"][None], torch.jit.script(network) if way == "scripted" else network)[0]
    assert np.array_equal(post(data)["pred"][0], expected)
