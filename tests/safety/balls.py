"""Data sets of a ball in four quarters, which can be spoiled one case at a time."""

import json

import numpy as np

from tests.helpers import save

AFFINE = np.diag([2.0, 2, 2, 1])
NAMES = {"background": 0, "Left lower": 1, "Right lower": 2, "Left upper": 3, "Right upper": 4}
BRIEF = {
    "preset": "fast",
    "patch_size": 16,
    "spacing": 4,
    "filters": (8, 8, 8),
    "epochs": 1,
    "iterations_per_epoch": 60,
}


def ball(seed):
    rng = np.random.default_rng(seed)
    x, y, z = np.indices((32, 32, 32)) - rng.integers(14, 18, (3, 1, 1, 1))
    labels = (x**2 + y**2 + z**2 < 130) * (1 + (x > 0) + 2 * (z > 2))
    return (100 + 200 * labels + rng.normal(0, 15, labels.shape)).astype("f4"), labels.astype("u1")


def save_ball(path, seed):
    return save(path, ball(seed)[0], AFFINE)


def make_balls(folder, seeds=range(6), channels=("T1",), names=NAMES, change=None):
    """nnU-Net's layout. `change` takes a case's number, images, labels and affine, and gives the last three."""
    for number, seed in enumerate(seeds):
        image, labels = ball(seed)
        looks = {"T1": image, "T2": 3000 - 2 * image, "CT": image - 400, "PD": image / 50}
        case = ([looks[each] for each in channels], labels, AFFINE)
        images, labels, affine = change(number, *case) if change else case
        for index, each in enumerate(images):
            save(folder / "imagesTr" / f"case{number}_{index:04d}.nii.gz", each, affine)
        save(folder / "labelsTr" / f"case{number}.nii.gz", labels, affine)
    (folder / "dataset.json").write_text(json.dumps({"channel_names": dict(enumerate(channels)), "labels": names}))
    return folder


def make_sessions(folder, table=None):
    """BIDS: five people with two sessions each. `table` gives a person's label table."""
    labelled = folder / "derivatives" / "manual"
    for person in range(1, 6):
        for session in (1, 2):
            image, labels = ball(10 * person + session)
            stem = f"sub-{person}/ses-{session}/anat/sub-{person}_ses-{session}"
            save(folder / f"{stem}_T1w.nii.gz", image, AFFINE)
            save(labelled / f"{stem}_dseg.nii.gz", labels, AFFINE)
            if table:
                (labelled / f"{stem}_dseg.tsv").write_text("index\tname\n" + table(person))
    for each in (folder, labelled):
        (each / "dataset_description.json").write_text('{"Name": "Balls", "BIDSVersion": "1.9.0"}')
    rows = "".join(f"sub-{person}\t{30 + person}\tSurname{person}\t1990-01-0{person}\n" for person in range(1, 6))
    (folder / "participants.tsv").write_text("participant_id\tage\tname\tbirth_date\n" + rows)
    return folder
