"""What `annotated` is worth: three trainings on the brains, of which two see only a third of each scan's structures."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

import compactseg as cs
from benchmarks.robustness import DATA, dice_on_test_scans
from tests.helpers import save


def write_thirds(folder):
    """Two data sets of the same maps: one that says what each annotates, and one that doesn't."""
    labels = json.loads((DATA / "dataset.json").read_text())["labels"]
    ids = np.array([each for each in labels.values() if each])
    rng = np.random.default_rng(0)
    entries = []
    for number, path in enumerate(sorted((DATA / "labelsTr").iterdir())):
        if number % 3 == 0:  # each three scans share out all the structures anew
            thirds = np.array_split(rng.permutation(ids), 3)
        whole = nib.load(path)
        own = np.asanyarray(whole.dataobj)
        kept = save(folder / path.name, (own * np.isin(own, thirds[number % 3])).astype(np.uint8), whole.affine)
        image = DATA / "imagesTr" / path.name.replace(".nii", "_0000.nii")
        entries.append({"image": str(image), "label": str(kept), "annotated": sorted(thirds[number % 3].tolist())})
    plain = [{"image": each["image"], "label": each["label"]} for each in entries]
    for name, training in (("annotated", entries), ("plain", plain)):
        (folder / f"{name}.json").write_text(json.dumps({"modality": "T1", "labels": labels, "training": training}))
    return folder / "annotated.json", folder / "plain.json"


def partial_labels(args):
    annotated, plain = write_thirds(args.scratch)
    print("\n### A third of the structures in each scan\n\n| labels | test Dice |\n|---|---|")
    for name, data in {"a third, with `annotated`": annotated, "a third, without": plain, "all": DATA}.items():
        model = cs.train(data, args.scratch / f"model of {Path(data).stem}", preset="fast", spacing=2.0)
        print(f"| {name} | {dice_on_test_scans(model, args.scratch / f'scores of {Path(data).stem}')} |", flush=True)
