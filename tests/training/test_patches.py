import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from monai.transforms import AdjustContrast

from compactseg import InputError
from compactseg.presets import PRESETS, Augmentation
from compactseg.training.augmentation import grow_mask, with_gamma
from compactseg.training.cache import CachedCase
from compactseg.training.cuts import Cut
from compactseg.training.loader import DeviceLoader, patch_loader
from compactseg.training.optimizers import Muon, RateSchedule, orthogonalise
from compactseg.training.warps import draw_warp
from tests.helpers import built, make_dataset, save, voxels

SIZE = np.array([24, 24, 24])


def patches(data, folder, augmentation=None, **options):
    if augmentation:
        options["recipe"] = replace(PRESETS[options.get("preset", "nnunet")], augmentation=augmentation)
    dataset = built("train#dataset", data, **{"val_fraction": 0} | options)
    dataset.fill_cache(folder)
    return dataset


def ball(radius):
    classes = (np.linalg.norm(np.indices(SIZE) - 11.5, axis=0) < radius).astype(np.int16)
    return CachedCase(3 * classes[None].astype(np.float32) - 3, classes + 1, np.float32([-3]), None)


@pytest.mark.parametrize(
    ("preset", "masked", "corrected"), [("brain", True, True), ("brain", False, False), ("fast", True, False)]
)
def test_the_brain_preset_corrects_the_coil_bias_of_masked_scans(preset, masked, corrected, tmp_path):
    radius = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0) / 12
    inside = radius < 1
    noise = np.random.default_rng(0).normal(1, 0.05, inside.shape)
    data = make_dataset(tmp_path / "data", 1, ids=[0, 2])
    affine = np.diag([4.0, 4, 4, 1])
    save(data / "labelsTr" / "case0.nii.gz", 2 * inside.astype(np.uint8), affine)
    save(data / "imagesTr" / "case0_0000.nii.gz", noise * np.exp(radius**2) * (inside | (not masked)), affine)
    stream = patches(data, tmp_path, preset=preset, spacing=4, patch_size=16)
    image = stream.stored.load(0).image[0]
    explained = np.corrcoef(image[inside], radius[inside] ** 2)[0, 1] ** 2
    assert (explained < 0.8) == corrected  # uncorrected, the gain has 27 times the noise's variance


def test_a_mirrored_patch_has_left_and_right_swapped(dataset, tmp_path):
    stream = patches(dataset, tmp_path, Augmentation(), patch_size=16)
    sides = set()
    for index in range(12):
        image = stream[index]["image"][0]
        classes = stream[index]["label"][0]
        mirrored = bool(image[0].mean() > image[-1].mean())  # the blocks get brighter to the right
        assert bool(image[classes == 1].mean() > image[classes == 2].mean()) == mirrored
        sides.add(mirrored)
    assert sides == {False, True}


def test_every_third_patch_holds_a_structure_however_small(tmp_path):
    data = make_dataset(tmp_path / "data", 1, ids=[0, 2])
    labels = np.zeros((60, 60, 60), np.uint8)
    labels[40, 9, 33] = 2
    save(data / "labelsTr" / "case0.nii.gz", labels)
    save(data / "imagesTr" / "case0_0000.nii.gz", labels + np.random.default_rng(0).uniform(1, 2, labels.shape))
    stream = patches(data, tmp_path, preset="fast", patch_size=8)
    assert [bool(stream[index]["label"][0, 4, 4, 4]) for index in range(9)] == [True, False, False] * 3


@pytest.mark.parametrize("preset", ["nnunet", "brain"])
def test_a_patch_depends_only_on_its_number(dataset, tmp_path, preset):
    stream = patches(dataset, tmp_path, preset=preset, patch_size=24)
    forwards = [stream[i] for i in range(40)]
    backwards = [stream[i] for i in reversed(range(40))]
    torch.testing.assert_close(forwards, backwards[::-1], rtol=0, atol=0)
    assert all(patch["image"].isfinite().all() and patch["label"].shape == (1, 24, 24, 24) for patch in forwards)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_device_makes_the_patches_that_the_host_would(workers, dataset, tmp_path):
    stream = patches(dataset, tmp_path, patch_size=16, epochs=1, iterations_per_epoch=20)
    on_device = list(DeviceLoader(stream, torch.device("cpu"), num_workers=workers))
    assert len(on_device) == 20
    torch.testing.assert_close(on_device, list(patch_loader(stream, "cpu")), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "on_card"),
    [
        ({}, True),
        ({"preset": "fast"}, True),
        ({"preset": "brain"}, False),
        ({"new_contrasts": 0.5}, False),
        ({"train#random_transforms#3": {"_target_": "RandFlipd", "keys": ["image", "label"]}}, False),
    ],
)
def test_a_card_augments_unless_a_transform_needs_the_host(options, on_card, dataset):
    stream = built("train#dataset", dataset, **options)
    assert isinstance(patch_loader(stream, "cuda", workers=0), DeviceLoader) == on_card


def test_a_warp_of_nothing_is_a_straight_cut():
    case = ball(7)
    start = np.array([-3, 2, 5])
    rng = np.random.default_rng(0)
    knots = draw_warp(case, start, SIZE, [1, 1, 1], [], Augmentation(rotation=1, degrees=0), rng)
    torch.testing.assert_close(
        Cut.of(case, start, SIZE, knots).patch(), Cut.of(case, start, SIZE).patch(), atol=1e-4, rtol=0
    )


def test_warps_move_image_and_classes_together_and_ventricles_grow():
    case = ball(4)
    rng = np.random.default_rng(0)
    volumes = []
    for _ in range(8):
        knots = draw_warp(
            case, SIZE * 0, SIZE, [2, 2, 2], [1], Augmentation(rotation=1, elastic=1, large_ventricles=1), rng
        )
        image, classes = Cut.of(case, SIZE * 0, SIZE, knots).patch()
        assert ((image > -1.5) != classes).sum() < 0.15 * classes.sum()
        volumes.append(int(classes.sum()))
    assert np.mean(volumes) > 1.5 * (case.classes > 1).sum()


def test_another_shape_moves_the_anatomy_by_millimetres_and_doesnt_fold_it():
    rng = np.random.default_rng(0)
    size = np.array([96, 96, 96])
    straight = draw_warp(ball(4), size * 0, size, [1, 1, 1], [], Augmentation(rotation=1, degrees=0), rng)
    for _ in range(8):
        knots = draw_warp(ball(4), size * 0, size, [1, 1, 1], [], Augmentation(other_shape=1), rng)
        jacobians = np.stack(np.gradient(knots, axis=(1, 2, 3))).transpose(2, 3, 4, 0, 1)
        assert 1 < np.linalg.norm(knots - straight, axis=0).mean() < 10
        assert np.linalg.det(jacobians).min() > 0


def test_an_untouched_patch_has_only_the_scans_own_values(dataset, tmp_path):
    stream = patches(dataset, tmp_path, Augmentation(noise=1, rotation=1, untouched=0.5), patch_size=8)
    cases = [stream.stored.load(number) for number in range(len(list((dataset / "labelsTr").iterdir())))]
    values = np.concatenate([np.append(case.image, case.darkest) for case in cases])
    untouched = [np.isin(stream[index]["image"].numpy(), values).all() for index in range(40)]
    assert 10 < sum(untouched) < 30


def test_a_grown_mask_changes_only_the_background_near_the_tissue():
    case = ball(5)
    image, classes = Cut.of(case, SIZE * 0, SIZE).patch()
    changed = (grow_mask(image, classes, case.darkest, [2, 2, 2], np.random.default_rng(0)) != image)[0].numpy()
    assert changed[(ball(5.5).classes - case.classes) > 0].all()
    assert not changed[(case.classes > 1) | (ball(10).classes == 1)].any()


@pytest.mark.parametrize("channel", [torch.linspace(-2, 9, 60) ** 2, torch.full((60,), 3.0)])
def test_a_gamma_curve_is_monais(channel):
    torch.testing.assert_close(with_gamma(channel, 1.4), AdjustContrast(1.4, retain_stats=True)(channel).as_tensor())


def test_nnunets_rate_falls_by_a_power_of_0_9_each_epoch():
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.01)
    scheduler = RateSchedule(optimizer, shape=PRESETS["nnunet"].schedule, epochs=4, epoch_length=2)
    rates = []
    for _ in range(8):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    assert rates == pytest.approx([0.01 * (1 - step // 2 / 4) ** 0.9 for step in range(8)])


@pytest.mark.parametrize("shape", [(8, 100), (40, 12)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_out_the_values(shape):
    matrices = [torch.randn(shape), 1e-6 * torch.randn(min(shape), 70)]
    for matrix, result in zip(matrices, orthogonalise(matrices), strict=True):
        left, _, right = torch.linalg.svd(matrix, full_matrices=False)
        middle = left.T @ result @ right.T
        torch.testing.assert_close(middle, middle.diag().diag(), atol=1e-3, rtol=0)
        assert 0.6 < middle.diag().min() <= middle.diag().max() < 1.25


def test_muon_gives_each_kernel_the_step_of_its_definition():
    kernels = [torch.randn(shape).requires_grad_() for shape in [(8, 4, 3, 3), (40, 1, 3, 3), (8, 8, 3, 3), (9, 20)]]
    expected = [each.detach().double() for each in kernels]
    momenta = [0] * len(kernels)
    optimizer = Muon([{"params": kernels, "lr": 0.1, "weight_decay": 0.2, "orthogonal": True}])
    for _ in range(3):
        for number, kernel in enumerate(kernels):
            kernel.grad = torch.randn_like(kernel)
            momenta[number] = 0.9 * momenta[number] + 0.1 * kernel.grad.double()
            x = (0.1 * kernel.grad.double() + 0.9 * momenta[number]).flatten(1)
            x /= x.norm()
            for _ in range(5):
                x = 3.4445 * x - 4.7750 * x @ x.T @ x + 2.0315 * x @ x.T @ x @ x.T @ x
            expected[number] = 0.98 * expected[number] - 0.1 * x.view(kernel.shape)
        optimizer.step()
    torch.testing.assert_close(kernels, [each.float() for each in expected], atol=1e-4, rtol=0)


def test_with_an_ignore_label_every_patch_holds_annotated_voxels(tmp_path):
    data = make_dataset(tmp_path / "data", 2, ids=[0, 1], labels={"background": 0, "a": 1, "ignore": 2})
    labels = np.full((60, 60, 60), 2, np.uint8)
    for case in (0, 1):
        save(data / "imagesTr" / f"case{case}_0000.nii.gz", np.random.default_rng(0).uniform(1, 2, labels.shape))
        save(data / "labelsTr" / f"case{case}.nii.gz", labels)
        labels[40:42, 20, 33] = 1
        labels[9, 9, 9] = 0
    stream = patches(data, tmp_path / "cache", patch_size=8)
    assert all((stream[index]["label"] >= 0).any() for index in range(60))


def test_the_nnunet_preset_centres_one_patch_of_two_on_a_class(dataset, tmp_path):
    stream = patches(dataset, tmp_path, patch_size=16)
    assert [stream._is_on_class(index) for index in range(4)] == [False, True, False, True]


def test_folds_and_encodings_share_a_cache_of_three_bytes_a_voxel(dataset, tmp_path):
    first = patches(dataset, tmp_path, preset="fast")
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    found = patches(dataset, tmp_path, preset="fast", fold=2, val_fraction=0.2, bundle="learned_code").survey
    assert stamps == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    case = first.stored.load(0)
    assert (case.image.itemsize, case.classes.itemsize) == (2, 1)
    assert np.array_equal(case.classes - 1, found.table.classes(voxels(dataset / "labelsTr" / "case0.nii.gz")))


def test_a_disk_that_is_too_small_is_refused_before_any_work(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="MiB free.*--cache_dir"):
        patches(dataset, tmp_path)
    assert not list(tmp_path.iterdir())


def test_another_version_makes_the_cache_again(tmp_path, monkeypatch):
    data = make_dataset(tmp_path / "data", 1)
    counts = []
    for version in ("1", "1", "2"):
        monkeypatch.setattr("compactseg.training.cache.__version__", version)
        patches(data, tmp_path / "cache", preset="fast")
        counts.append(len(list((tmp_path / "cache").iterdir())))
    assert counts[0] == counts[1] < counts[2]
