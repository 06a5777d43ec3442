"""Maps of probabilities equal those of dense scores, on the scan's own grid."""

import nibabel as nib
import numpy as np
import pytest
import torch
from torch.nn import functional as F

import compactseg as cs
from compactseg.bundle.loading import load_pipeline
from compactseg.cli import main
from tests.encoding.dense import scores_of
from tests.helpers import IDS, run, save

AFFINE = np.array([[0, 0, -1.0, 5], [1, 0, 0, 0], [0, 1, 0, -9], [0, 0, 0, 1]])  # the scan's axes are A, S and L


def to_scan(array):
    """From RAS order, as `blocks` has it."""
    return np.moveaxis(np.flip(array, -3), -3, -1)


@pytest.fixture
def scan(tmp_path):
    """One window in size, inside a margin of zeros. Its noise leaves the model in doubt."""
    image = np.random.default_rng(0).uniform(100, 240, (16, 16, 16)).astype(np.float32)
    return save(tmp_path / "scan.nii.gz", np.pad(to_scan(image), [(2, 0), (0, 3), (1, 1)]), AFFINE)


def on_scan(probabilities):
    """From (classes, *crop) in RAS order. Outside the crop the background is certain."""
    whole = np.pad(to_scan(probabilities.detach().numpy()), [(0, 0), (2, 0), (0, 3), (1, 1)])
    whole[0][whole.sum(0) == 0] = 1
    return whole


def dense_scores(bundle, scan):
    pipeline = load_pipeline(bundle, amp=False)
    output = pipeline.network.features(pipeline.preprocessing({"image": str(scan)})["image"].as_tensor()[None])
    head = pipeline.network.head
    if not isinstance(head, cs.TreeHead):
        return scores_of(head, output)[0]
    logits = (output[0].movedim(0, 3) @ head.weight.T + head.node_bias())[..., head.paths()]
    return F.logsigmoid(logits * (2 * head.codebook.codewords() - 1)).sum(-1).movedim(3, 0)


def assert_maps(prediction, expected):
    classes = np.searchsorted(IDS, np.asanyarray(prediction.labels.dataobj))
    np.testing.assert_allclose(
        prediction.confidence.get_fdata(), np.take_along_axis(expected, classes[None], 0)[0], atol=0.003
    )
    for id_, image in prediction.probabilities.items():
        np.testing.assert_allclose(image.get_fdata(), expected[IDS.index(id_)], atol=0.003)
        np.testing.assert_allclose(image.affine, AFFINE)
    assert np.mean(prediction.confidence.get_fdata() < 0.9) > 0.005


@pytest.mark.parametrize("name", ["onehot", "learned_code", "hamming", "adjacency_tree"])
def test_every_head_gives_its_own_probabilities(name, trained, scan):
    prediction = cs.Model(trained(name), amp=False).predict(scan, confidence=True, probabilities=[0, 41, IDS[-1]])
    assert_maps(prediction, on_scan(dense_scores(trained(name), scan).softmax(0)))


@pytest.mark.parametrize("names", [("onehot", "learned_code"), ("adjacency_tree", "onehot")])
def test_an_ensemble_gives_those_of_its_average(names, trained, scan):
    bundles = list(map(trained, names))
    scores = torch.stack([dense_scores(each, scan) for each in bundles])
    expected = scores.softmax(1).mean(0) if "adjacency_tree" in names else scores.mean(0).softmax(0)
    assert_maps(cs.Model(bundles, amp=False).predict(scan, confidence=True, probabilities=[2]), on_scan(expected))


def test_a_temperature_divides_the_scores(trained, scan):
    prediction = cs.Model(trained("onehot"), amp=False).predict(scan, confidence=True, probabilities=[2], temperature=2)
    assert_maps(prediction, on_scan((dense_scores(trained("onehot"), scan) / 2).softmax(0)))


def test_merged_labels_have_the_sum_of_their_probabilities(trained, scan, tmp_path):
    (tmp_path / "merge.csv").write_text("from,to\n2,5\n41,5\n255,0\n")
    model = cs.Model(trained("onehot"), amp=False, relabel=tmp_path / "merge.csv")
    prediction = model.predict(scan, confidence=True, probabilities=[0, 5])
    dense = on_scan(dense_scores(trained("onehot"), scan).softmax(0))
    for id_, expected in ((5, dense[1] + dense[2]), (0, dense[0] + dense[3])):
        np.testing.assert_allclose(prediction.probabilities[id_].get_fdata(), expected, atol=0.003)
        own = prediction.labels.get_fdata() == id_
        np.testing.assert_allclose(prediction.confidence.get_fdata()[own], expected[own], atol=0.003)


def test_an_island_that_was_removed_is_not_called_certain(trained, scan):
    plain, cleaned = (
        cs.Model(trained("onehot"), remove_islands=each).predict(scan, confidence=True) for each in (False, True)
    )
    changed = plain.labels.get_fdata() != cleaned.labels.get_fdata()
    assert changed.any()
    assert cleaned.confidence.get_fdata()[changed].max() <= 0.5
    assert np.array_equal(cleaned.confidence.get_fdata()[~changed], plain.confidence.get_fdata()[~changed])


def test_the_files_hold_the_same_maps_and_go_with_their_result(trained, scan, tmp_path):
    results = tmp_path / "results"
    run(trained("onehot"), "inference", scan, results)
    run(trained("onehot"), "inference", scan, results, confidence=True, probabilities=(0, 41))
    prediction = cs.Model(trained("onehot")).predict(scan, confidence=True, probabilities=[0, 41])
    expected = {"confidence": prediction.confidence, "prob_41": prediction.probabilities[41]}
    for name, image in expected.items():
        written = nib.load(results / f"scan_{name}.nii.gz")
        np.testing.assert_allclose(written.get_fdata(), image.get_fdata(), atol=1e-6)
        np.testing.assert_allclose(written.affine, AFFINE)
        assert written.get_fdata().max() <= 1
    main(
        [
            "segment",
            str(scan),
            "--model",
            str(trained("learned_code")),
            "--output_dir",
            str(results),
            "--probabilities",
            "2",
            "--overwrite",
        ]
    )
    assert sorted(path.name for path in results.glob("*.nii.gz")) == ["scan_prob_2.nii.gz", "scan_seg.nii.gz"]


def test_an_id_that_the_model_lacks_is_named(trained, scan):
    with pytest.raises(cs.InputError, match="--probabilities: the results have no label with the id 3"):
        cs.Model(trained("onehot")).predict(scan, probabilities=[2, 3])
