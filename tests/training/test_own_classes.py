"""Fine-tuning keeps what a model knows, and adds the user's structures to it."""

import json

import numpy as np
import pytest
import torch

import compactseg as cs
from tests.helpers import IDS, LEARNS, NAMES, blocks, dice, make_dataset, save

UNMOVED = {"preset": "fast", "epochs": 1, "iterations_per_epoch": 1, "learning_rate": 0}


@pytest.mark.parametrize(("name", "key"), [("onehot", "head.weight"), ("learned_code", "head.codebook.vectors")])
def test_the_weights_of_every_shared_class_are_kept_by_name(name, key, trained, tmp_path):
    names = ["background", "%x", "new", "Left Eye", "right eye"]
    data = make_dataset(tmp_path / "data", 2, ids=range(5), labels=dict(zip(names, range(5), strict=True)))
    tuned = cs.train(data, tmp_path / "out", bundle=name, finetune_from=trained(name), **UNMOVED)
    old, new = (torch.load(each / "models" / "model.pt") for each in (trained(name), tuned))
    assert torch.equal(new[key][[0, 1, 3, 4]], old[key][[0, 5, 1, 2]])
    assert new["label_ids"].tolist() == [0, 1, 2, 3, 4]


def with_a_spot(seed):
    """Blocks, and a dark spot inside the first ones that the old model has never seen."""
    image, classes = blocks(seed)
    centre = np.random.default_rng(seed).integers(4, 8, (3, 1, 1, 1))
    spot = np.square(np.indices(image.shape) - centre).sum(0) < 9
    return np.where(spot, image - 60, image), np.array(IDS)[classes], spot


def old_dice(found, ids):
    return np.mean([dice(found == each, ids == each) for each in IDS[1:]])


@pytest.mark.slow
def test_a_structure_that_is_labelled_alone_joins_the_old_classes(trained, tmp_path):
    for seed in range(5):
        image, _, spot = with_a_spot(seed)
        save(tmp_path / "data" / "images" / f"{seed}.nii", image)
        save(tmp_path / "data" / "labels" / f"{seed}.nii", 2 * spot.astype("u1"))  # an id that the model has too
    (tmp_path / "data" / "dataset.json").write_text(json.dumps({"labels": {"background": 0, "spot": 2}}))
    brief = {"preset": "fast", "epochs": 1, "iterations_per_epoch": 200, "learning_rate": 0.02}
    both = cs.Model(
        cs.train(tmp_path / "data", tmp_path / "both", finetune_from=trained("onehot"), keep_classes=True, **brief)
    )
    alone = cs.Model(cs.train(tmp_path / "data", tmp_path / "alone", **LEARNS | {"iterations_per_epoch": 100}))
    assert both.labels == dict(zip([*IDS, IDS[-1] + 1], [*NAMES, "spot"], strict=True))
    scores = []
    for image, ids, spot in map(with_a_spot, range(20, 24)):
        before, after, own = (
            np.asarray(model.segment(image, affine=np.eye(4)).dataobj)
            for model in (cs.Model(trained("onehot")), both, alone)
        )
        scores.append(
            [
                old_dice(before[~spot], ids[~spot]),
                old_dice(after[~spot], ids[~spot]),
                dice(own == 2, spot),
                dice(after == IDS[-1] + 1, spot),
            ]
        )
    old_before, old_after, new_alone, new_after = np.mean(scores, 0)
    assert old_after >= old_before - 0.01 > 0.8
    assert new_after >= new_alone - 0.01 > 0.8


def test_keeping_classes_needs_a_model(dataset, tmp_path):
    with pytest.raises(cs.InputError, match="--finetune_from is needed"):
        cs.train(dataset, tmp_path, keep_classes=True, **UNMOVED)


def test_an_id_that_the_table_lacks_is_refused_or_left_to_the_old_model(trained, tmp_path):
    data = make_dataset(tmp_path / "data", 2, ids=[0, 5, 9], labels={"background": 0, "new": 5})
    options = {"finetune_from": trained("onehot"), "keep_classes": True, **UNMOVED}
    with pytest.raises(cs.InputError, match="ids that the label table lacks: 9"):
        cs.train(data, tmp_path / "refused", **options)
    tuned = cs.train(data, tmp_path / "out", unknown_labels="background", **options)
    assert set(cs.Model(tuned).labels) == {*IDS, 5}
