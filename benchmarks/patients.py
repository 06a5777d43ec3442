"""The brain model on diseased brains, and with a structure of the user's."""

import json
import time

import nibabel as nib
import numpy as np
from scipy import ndimage

import compactseg as cs
from benchmarks.robustness import DATA
from tests.helpers import HEAD, dice, save, segmented_with_doubts, voxels
from tests.patients import RADIUS, TUMOURS, with_midline_shift, with_tumour
from tests.scored_dice import scored_dice

PEOPLE = ("oasis1003", "oasis1101", "oasis1119")  # of the test scans
RECIPE = {"preset": "brain", "epochs": 8, "learning_rate": 0.004, "new_contrasts": 0.15, "averaging": 100}


def _segmented(model, image, affine=None):
    """The ids, and whether an area that fits no class was flagged."""
    ids, doubts = segmented_with_doubts(image, model, affine=affine)
    return ids, "fits no class" in doubts


def _case(part, name):
    scan = nib.load(DATA / f"images{part}" / f"{name}_0000.nii.gz")
    return scan.get_fdata(dtype=np.float32), scan.affine, voxels(DATA / f"labels{part}" / f"{name}.nii.gz")


def tumours(args):
    model = cs.Model(args.bundle)
    healthy = [*sorted(DATA.glob("imagesTs/*")), HEAD]
    flagged = [path.name for path in healthy if _segmented(model, path)[1]]
    print(f"\n### Painted tumours\n\nOf {len(healthy)} healthy scans, these are flagged: {flagged}")
    print("\n| scan | change | agreement | unlabelled | flagged |\n|---|---|---|---|---|")
    for name in PEOPLE:
        image, affine, reference = _case("Ts", name)
        plain, _ = _segmented(model, image, affine)
        for kind in TUMOURS:
            painted, distances = with_tumour(image, reference, kind)
            ids, is_flagged = _segmented(model, painted, affine)
            outside = distances > RADIUS
            agreement = scored_dice(plain * outside, ids * outside)
            unlabelled = np.mean(ids[~outside & (reference > 0)] == 0)
            print(f"| {name} | {kind} | {100 * agreement:.1f} | {unlabelled:.0%} | {is_flagged} |", flush=True)
        ids, is_flagged = _segmented(model, with_midline_shift(image, reference, 8, order=1), affine)
        agreement = scored_dice(with_midline_shift(plain, reference, 8, order=0), ids)
        print(f"| {name} | a shift of 8 mm | {100 * agreement:.1f} | | {is_flagged} |", flush=True)


def _callosum(reference):
    """By a rule: the white matter within 5 mm of the other hemisphere's."""
    left, right = (reference == each for each in (45, 44))
    near_left, near_right = (ndimage.distance_transform_edt(~each) <= 5 for each in (left, right))
    return (left & near_right) | (right & near_left)


def own_structure(args):
    """The manual's recipe, against a model that is trained on the new structure alone."""
    data = args.scratch / "data"
    for path in sorted((DATA / "labelsTr").iterdir())[-5:]:
        image, affine, reference = _case("Tr", path.name.removesuffix(".nii.gz"))
        save(data / "images" / path.name, image, affine)
        save(data / "labels" / path.name, _callosum(reference).astype(np.uint8), affine)
    (data / "dataset.json").write_text(json.dumps({"labels": {"background": 0, "corpus callosum": 1}}))
    trainings = {
        "added": {"finetune_from": args.bundle, "keep_classes": True, **RECIPE},
        "alone": {"preset": "fast", "spacing": 1.0, "epochs": 30},
    }
    models = {"before": cs.Model(args.bundle)}
    print("\n### A structure of the user's\n")
    for name, options in trainings.items():
        start = time.process_time()
        models[name] = cs.Model(cs.train(data, (args.runs or args.scratch) / name, **options))
        print(f"- The training of {name!r} takes {(time.process_time() - start) / 60:.1f} core-minutes.", flush=True)
    print("\n| scan | old classes, before | and after | the new one, added | and alone |\n|---|---|---|---|---|")
    for name in PEOPLE:
        image, affine, reference = _case("Ts", name)
        new = _callosum(reference)
        before, added, alone = (_segmented(each, image, affine)[0] for each in models.values())
        scores = [scored_dice(reference * ~new, each * ~new) for each in (before, added)]
        scores += [dice(each == 1, new) for each in (added, alone)]
        print(f"| {name} | {' | '.join(f'{100 * each:.1f}' for each in scores)} |", flush=True)
