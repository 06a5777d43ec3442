"""Edits that a MONAI user makes to a bundle. Each is tried through MONAI's command and through ours."""

import json
import math
import shutil
import sys
from pathlib import Path

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
import torch
from monai.networks.nets import UNet

import compactseg as cs
from compactseg.cli import main
from compactseg.errors import short_message
from compactseg.inference.windows import gaussian
from compactseg.training.folder import RunFolder
from tests.helpers import BUNDLES, IDS, LEARNS, TINY, contents, dice, edited, flags, run, save, voxels

pytestmark = pytest.mark.slow

FROM_ENGINE = "$monai.handlers.from_engine(['pred', 'label'])"
SPIES = '''
import torch
from ignite.engine import Events
from monai.inferers import SlidingWindowInferer
from monai.transforms import MapTransform


class Notes:
    """A handler that stores what an expression gives after each step."""

    def __init__(self, file, of):
        self.file = file
        self.of = of

    def attach(self, engine):
        engine.add_event_handler(Events.ITERATION_COMPLETED, self.note)

    def note(self, engine):
        torch.save(eval(self.of), f"{self.file}_{engine.state.iteration:03d}.pt")


class Ranges(MapTransform):
    def __init__(self, file):
        super().__init__("image")
        self.file = file

    def __call__(self, data):
        with open(self.file, "a") as file:
            print("label" in data, float(data["image"].min()), float(data["image"].max()), file=file)
        return data


class OwnLoss(torch.nn.Module):
    def forward(self, scores, labels):
        assert scores.shape[1] == 8
        return torch.nn.functional.nll_loss(scores.log_softmax(1), labels[:, 0])


class Probabilities(SlidingWindowInferer):
    def __call__(self, image, network):
        return super().__call__(image, lambda window: network(window).softmax(1))
'''


class Desk:
    """A copy of a bundle with some scripts, and one of the two commands."""

    def __init__(self, door, encoding, dataset, folder):
        self.door = door
        self.dataset = dataset
        self.folder = folder
        self.source = shutil.copytree(BUNDLES / encoding, folder / "source")
        (self.source / "scripts").mkdir()
        (self.source / "scripts" / "mine.py").write_text(SPIES)
        self.scan = dataset / "imagesTs" / "new_0000.nii.gz"
        self.truth = voxels(dataset / "labelsTs" / "new.nii.gz")

    def edit(self, name="train"):
        return edited(self.source, name)

    def notes(self, of):
        """A handler for `noted`."""
        return {"_target_": "scripts.mine.Notes", "file": str(self.folder / "note"), "of": of}

    def noted(self):
        return [torch.load(path) for path in sorted(self.folder.glob("note_*.pt"))]

    def train(self, name="trained", **options):
        if self.door == "monai":
            return run(self.source, "train", self.dataset, self.folder / name, **options)
        main(
            [
                "--debug",
                "train",
                str(self.dataset),
                str(self.folder / name),
                "--bundle",
                str(self.source),
                *flags(options),
            ]
        )
        return self.folder / name

    def segment(self, bundle, scan=None):
        """With the bundle moved, and its source gone."""
        shutil.rmtree(self.source, ignore_errors=True)
        moved = shutil.copytree(bundle, self.folder / f"moved {len(list(self.folder.iterdir()))}")
        sys.modules.pop("scripts", None)
        sys.modules.pop("scripts.mine", None)
        if self.door == "monai":
            run(moved, "inference", scan or self.scan, moved / "out")
        else:
            main(
                [
                    "--debug",
                    "segment",
                    str(scan or self.scan),
                    "--model",
                    str(moved),
                    "--output_dir",
                    str(moved / "out"),
                ]
            )
        (result,) = (moved / "out").glob("*_seg.nii.gz")
        return voxels(result)


@pytest.fixture(autouse=True)
def _own_scripts(monkeypatch):
    """MONAI's command leaves a bundle's scripts in its process."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "scripts"]:
        del sys.modules[name]


@pytest.fixture(params=[("monai", "onehot"), ("compactseg", "learned_code")], ids="-".join)
def desk(request, dataset, tmp_path):
    return Desk(*request.param, dataset, tmp_path)


def refused(work):
    with pytest.raises(Exception) as caught:
        work()
    return short_message(caught.value)


def test_monais_loss_learns_as_ours_does(desk, trained, terminal):
    with desk.edit() as config:
        config["loss"] = {"_target_": "DiceCELoss", "to_onehot_y": True, "softmax": True}
    assert dice(desk.segment(desk.train(**LEARNS)), desk.truth) > 0.85
    assert terminal.readouterr().err.count("dense scores of all 8 classes") == 1


@pytest.mark.parametrize(("door", "encoding"), [("compactseg", "onehot"), ("monai", "adjacency_tree")])
def test_a_loss_in_the_scripts_gets_the_real_scores_and_their_cost_is_told(door, encoding, dataset, tmp_path, terminal):
    desk = Desk(door, encoding, dataset, tmp_path)
    with desk.edit() as config:
        config["loss"] = {"_target_": "scripts.mine.OwnLoss"}
    assert dice(desk.segment(desk.train(**LEARNS)), desk.truth) > 0.85
    (line,) = [each for each in terminal.readouterr().err.splitlines() if "dense scores" in each]
    assert "mine.py, line" in line
    assert "1 MiB" in line


@pytest.mark.parametrize(("door", "units"), [("monai", 2), ("compactseg", 0)])
def test_monais_unet_trains_exports_and_segments(door, units, dataset, tmp_path):
    desk = Desk(door, "onehot", dataset, tmp_path)
    shape = {"spatial_dims": 3, "in_channels": 1, "channels": [16, 16], "strides": [2], "num_res_units": units}
    with desk.edit() as config:
        config["network_def"] = {"_target_": "UNet", "out_channels": "$@plan.num_classes", **shape}
    bundle = desk.train(**LEARNS | {"filters": (4, 4, 4)})
    assert dice(desk.segment(bundle), desk.truth) > 0.7
    assert "`UNet`" in (page := (bundle / "docs" / "README.md").read_text())
    assert "FeatureUNet" not in page
    stock = UNet(out_channels=8, **shape).eval()
    stock.load_state_dict(torch.load(bundle / "models" / "model.pt"))
    main(["export", str(bundle)])
    main(["pack", str(bundle), "--output_dir", str(tmp_path)])
    patch = torch.randn(1, 1, 16, 16, 16)
    torch.testing.assert_close(torch.jit.load(bundle / "models" / "model.ts")(patch), stock(patch))


def test_appended_random_transforms_show_in_the_patches(desk):
    with desk.edit() as config:
        config["train"]["handlers"].append(desk.notes("engine.state.batch"))
    desk.train("plain", **TINY)
    plain = desk.noted()
    with desk.edit() as config:
        config["train"]["random_transforms"] += [
            {"_target_": "RandFlipd", "keys": ["image", "label"], "prob": 1, "spatial_axis": 1},
            {"_target_": "RandGaussianNoised", "keys": "image", "prob": 1, "std": 0.5, "sample_std": False},
        ]
    noises = []
    for name in ("first", "again"):
        desk.train(name, **TINY)
        for before, after in zip(plain, desk.noted(), strict=True):
            assert torch.equal(after["label"], before["label"].flip(3))
            noises.append(after["image"] - before["image"].flip(3))
    assert [float(each.std()) for each in noises] == pytest.approx([0.5] * 4, abs=0.03)
    assert [torch.equal(noises[0], each) for each in noises] == [True, False, True, False]


def test_monais_own_crop_can_make_the_patches(desk):
    crop = {"_target_": "RandCropByPosNegLabeld", "keys": ["image", "label"], "label_key": "label", "num_samples": 3}
    with desk.edit() as config:
        config["train"]["random_transforms"] = [crop | {"spatial_size": [16, 16, 16]}]
        config["train"]["handlers"].append(desk.notes("engine.state.batch"))
    desk.train(**TINY)
    image, label = (desk.noted()[0][key] for key in ("image", "label"))
    assert image.shape == label.shape == (3, 1, 16, 16, 16)
    assert np.corrcoef(image.ravel(), label.ravel())[0, 1] > 0.99  # the blocks get brighter with their class


def test_an_appended_deterministic_transform_is_applied_everywhere_and_the_cache_is_made_again(desk):
    options = TINY | {"cache_dir": desk.folder / "cache"}
    desk.train("plain", **options)
    scale = {"_target_": "ScaleIntensityRanged", "keys": "image", "a_min": -1, "a_max": 1, "b_min": 5, "b_max": 6}
    log = desk.folder / "ranges"
    with desk.edit() as config:
        config["train"]["deterministic_transforms"] += [
            scale | {"clip": True},
            {"_target_": "scripts.mine.Ranges", "file": str(log)},
        ]
        config["train"]["random_transforms"].pop()
        config["train"]["handlers"].append(desk.notes("engine.state.batch['image']"))
    desk.segment(desk.train(**options))
    assert log.read_text().splitlines() == ["True 5.0 6.0"] * 3 + ["False 5.0 6.0"] * 2  # validation, and inference
    assert all(5 <= each.min() < each.max() <= 6 for each in desk.noted())


def test_labels_come_back_to_the_scans_grid_through_a_stock_change_of_geometry(desk):
    both = {"keys": ["image", "label"]}
    with desk.edit() as config:
        config["train"]["deterministic_transforms"] += [
            {"_target_": "Orientationd", "axcodes": "SLP", **both},
            {"_target_": "BorderPadd", "spatial_border": 1, **both},
        ]
    assert dice(desk.segment(desk.train(**LEARNS)), desk.truth) > 0.8


def test_the_rates_follow_a_stock_schedule_also_after_a_resume(desk, monkeypatch):
    with desk.edit() as config:
        config["optimizer"] = {"_target_": "torch.optim.AdamW", "params": "$@network.parameters()", "lr": 0.01}
        config["lr_scheduler"] = {
            "_target_": "torch.optim.lr_scheduler.CosineAnnealingLR",
            "optimizer": "@optimizer",
            "T_max": "$@epochs * @iterations_per_epoch",
        }
        config["train"]["handlers"].append(desk.notes("engine.optimizer.param_groups[0]['lr']"))
    save_checkpoint = RunFolder.save_checkpoint

    def save_and_stop(*arguments):
        save_checkpoint(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "save_checkpoint", save_and_stop)
        desk.train(**TINY | {"epochs": 3})
    assert len(desk.noted()) == 2
    bundle = desk.train(**TINY | {"epochs": 3})
    assert desk.noted() == pytest.approx([0.005 * (1 + math.cos(math.pi * step / 6)) for step in range(1, 7)])
    assert "learning_rate" not in (bundle / "docs" / "README.md").read_text()
    assert "--learning_rate would have no effect" in refused(lambda: desk.train("other", learning_rate=0.1, **TINY))


@pytest.mark.parametrize(("door", "encoding"), [("monai", "onehot"), ("compactseg", "adjacency_tree")])
def test_monais_sliding_window_gives_our_labels(door, encoding, trained, dataset, tmp_path, monkeypatch):
    desk = Desk(door, encoding, dataset, tmp_path)
    bundle = shutil.copytree(trained(encoding), tmp_path / "stock")
    shutil.copytree(desk.source / "scripts", bundle / "scripts")
    # At the model's spacing it has 24 x 16 x 16 voxels, where both inferers place two windows.
    affine = np.diag([2.0, 1, 1, 1])
    scan = save(tmp_path / "a.nii", voxels(desk.scan)[4:16, 1:17], affine)
    ours = desk.segment(bundle, scan)
    windows = {"roi_size": "$@plan.patch_size", "overlap": 0.5}
    windows |= {"mode": "gaussian", "cache_roi_weight_map": True}
    monkeypatch.setattr(
        "monai.inferers.inferer.compute_importance_map", lambda *_, **__: gaussian([16] * 3)
    )  # no floor
    with edited(bundle, "inference") as config:
        config["inferer"] = {"_target_": "SlidingWindowInferer", **windows}
    assert len(np.unique(ours)) > 4
    assert np.mean(desk.segment(bundle, scan) == ours) > 0.999
    with edited(bundle, "inference") as config:
        config["inferer"] = {"_target_": "scripts.mine.Probabilities", **windows}
    assert np.mean(desk.segment(bundle, scan) == ours) > 0.95
    with edited(bundle, "inference") as config:
        config["postprocessing"]["transforms"].append({"_target_": "AsDiscreted", "keys": "pred", "argmax": True})
    assert "leave its AsDiscreted out" in refused(lambda: desk.segment(bundle, scan))


def test_a_stock_key_metric_picks_the_best_checkpoint(desk):
    stock = {"_target_": "MeanDice", "include_background": False, "output_transform": FROM_ENGINE}
    with desk.edit() as config:
        validate = config["validate"]
        validate["additional_metrics"] = {"ours": validate["key_metric"]["val_mean_dice"]}
        validate["key_metric"] = {"val_mean_dice": stock}
        validate["evaluator"]["metric_cmp_fn"] = "$lambda new, best: new < best"
        validate["inferer"] = {"_target_": "SlidingWindowInferer", "roi_size": "$@plan.patch_size"}
    bundle = desk.train(**LEARNS | {"iterations_per_epoch": 10, "val_interval": 1})
    metrics = json.loads((bundle / "configs" / "metadata.json").read_text())["eval_metrics"]
    assert 0 < metrics["mean_dice"] == pytest.approx(metrics["ours"], abs=1e-5)
    assert "from epoch 1" in (bundle / "docs" / "README.md").read_text()  # the worse one, as was asked


def test_a_trainers_postprocessing_and_metric_get_its_scores(desk):
    steps = [{"_target_": "AsDiscreted", "keys": ["pred", "label"], "argmax": [True, False], "to_onehot": 8}]
    with desk.edit() as config:
        config["train"]["postprocessing"]["transforms"] = steps
        config["train"]["key_metric"] = {"dice": {"_target_": "MeanDice", "output_transform": FROM_ENGINE}}
        config["train"]["handlers"].append(desk.notes("engine.state.metrics.get('dice')"))
    desk.train(**LEARNS | {"epochs": 3, "iterations_per_epoch": 20})
    first, second = (desk.noted()[step] for step in (20, 40))
    assert 0 < first < second


def test_saveimaged_writes_the_label_map_on_the_scans_grid(desk):
    saver = {
        "_target_": "SaveImaged",
        "keys": "pred",
        "output_dir": str(desk.folder / "saved"),
        "output_dtype": "int32",
    }
    with desk.edit("inference") as config:
        config["postprocessing"]["transforms"].append(saver)
    affine = np.array([[0, -1.5, 0, 3], [1, 0, 0, -7], [0, 0, 2, 9], [0, 0, 0, 1]])
    labels = desk.segment(desk.train(**TINY), save(desk.folder / "a.nii", voxels(desk.scan), affine))
    (saved,) = (desk.folder / "saved").rglob("*.nii.gz")
    small = labels < 2**24  # MONAI's writer goes through 32-bit floats
    assert np.array_equal(voxels(saved)[small], labels[small])
    assert np.allclose(nib.load(saved).affine, affine)


def test_a_description_changes_nothing(desk):
    plain = desk.train("plain", **TINY)
    for name in ("train", "inference"):
        with desk.edit(name) as config:
            section = config.get("validate", config)
            for part in (config, section, config["head"], section["inferer"], section["postprocessing"]):
                part["description"] = "Mine."
    described = desk.train(**TINY)
    assert contents(described / "models") == contents(plain / "models")
    assert np.array_equal(desk.segment(described), desk.segment(plain))


def test_a_misspelt_option_is_refused_with_the_nearest_name(desk):
    with desk.edit() as config:
        config["learning_rat"] = 0.1
    assert "did you mean --learning_rate?" in refused(lambda: desk.train(**TINY))
    assert not (desk.folder / "trained").exists()


def guides_encoding(folder):
    """The bundle that the manual's page builds."""
    page = (BUNDLES.parent / "docs" / "editing.md").read_text().split("## A new encoding")[1]
    code, overlay = (page.split(f"```{kind}\n")[1].split("```")[0] for kind in ("py", "json"))
    bundle = shutil.copytree(BUNDLES / "onehot", folder)
    (bundle / "scripts").mkdir()
    (bundle / "scripts" / "digits.py").write_text(code)
    with edited(bundle, "train") as config:
        config |= json.loads(overlay)
    return bundle


def test_an_encoding_in_the_scripts_trains_is_packed_and_segments_from_the_archive(dataset, tmp_path, monkeypatch):
    source = guides_encoding(tmp_path / "digits")
    assert "compactseg." not in (source / "scripts" / "digits.py").read_text()
    bundle = cs.train(dataset, tmp_path / "trained", bundle=source, **LEARNS)
    page = (bundle / "docs" / "README.md").read_text()
    assert "scripts.digits.DigitHead" in page
    assert not any(words in page for words in ("onehot", "OneHot", "One score for each class"))
    main(["export", str(bundle)])
    main(["pack", str(bundle), "--output_dir", str(tmp_path / "sent"), "--name", "mine"])
    main(
        ["compare", str(dataset), "--bundles", str(source), "onehot", "--output_dir", str(tmp_path / "c"), *flags(TINY)]
    )
    assert [row["bundle"] for row in json.loads((tmp_path / "c" / "comparison.json").read_text())] == [
        "digits",
        "onehot",
    ]
    shutil.rmtree(source)
    shutil.rmtree(bundle)
    monkeypatch.chdir(tmp_path / "sent")
    scan = dataset / "imagesTs" / "new_0000.nii.gz"
    main(["segment", str(scan), "--model", "mine_v0.1.0.zip"])
    labels = voxels("new_seg.nii.gz")
    assert dice(labels, voxels(dataset / "labelsTs" / "new.nii.gz")) > 0.85
    monai.bundle.download(name="mine", url=Path("mine_v0.1.0.zip").absolute().as_uri(), bundle_dir="received")
    assert np.array_equal(voxels(run(Path("received/mine"), "inference", scan, Path("out")) / "new_seg.nii.gz"), labels)
    script = torch.jit.load("received/mine/models/model.ts")
    assert np.isin(script.decode(script(torch.randn(1, 1, 16, 16, 16))), IDS).all()
