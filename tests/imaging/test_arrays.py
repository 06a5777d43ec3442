import numpy as np
import pytest
import torch
from scipy import ndimage

from compactseg.imaging.geometry import Crop, resample_classes, resample_image
from compactseg.imaging.grids import onto_grid
from compactseg.imaging.intensity import Window, normalise
from compactseg.imaging.islands import SMALL, islands_of, remove_islands
from compactseg.imaging.masks import closed, grown
from compactseg.imaging.padding import content
from compactseg.imaging.runs import counts_of


@pytest.mark.parametrize("shape", [(4, 5, 3), (13, 7, 20)])
def test_resampled_classes_are_the_argmax_of_the_resampled_one_hot_map(shape):
    classes = np.random.default_rng(0).integers(4, size=(4, 5, 3)).repeat(3, 0).repeat(2, 1).repeat(4, 2).T
    one_hot = torch.nn.functional.one_hot(torch.from_numpy(classes)).movedim(3, 0).double()
    shares = torch.nn.functional.interpolate(one_hot[None], shape, mode="trilinear")[0].numpy()
    assert np.allclose(np.take_along_axis(shares, resample_classes(classes, shape)[None], 0)[0], shares.max(0))


def test_a_crop_keeps_its_place_in_the_world():
    image = np.zeros((1, 6, 7, 8))
    affine = np.array([[0, 0, -2, 5], [3, 0, 0, 1], [0, -1, 0, 0], [0, 0, 0, 1.0]])
    image[0, 1:3, 2:6, 4:7] = 1
    crop = Crop.around(image[0] > 0, affine)
    assert (crop.shape, crop.spacing.tolist()) == ((3, 2, 4), [2, 3, 1])
    assert np.allclose(crop.resampled_affine((1, 1, 1)) @ [0, 0, 0, 1], affine @ [1.5, 3.5, 5, 1])
    assert np.array_equal(crop.cut(image[0]), np.ones((3, 2, 4)))


def test_each_scheme_follows_its_definition():
    channel = np.array([0, 2, 6, 0], np.float32).reshape(4, 1, 1)
    schemes = ["nonzero", "ct", "nonorm", "rescale_to_0_1", "rgb_to_0_1"]
    result = normalise([channel] * 5, schemes, [None, Window(1, 5, 3, 2), None, None, None])[..., 0, 0]
    expected = [[-2, -1, 1, -2], [-1, -0.5, 1, -1], [0, 2, 6, 0], [0, 1 / 3, 1, 0], [0, 2 / 255, 6 / 255, 0]]
    np.testing.assert_allclose(result, expected, atol=1e-6)


def test_the_robust_score_survives_a_z_score_and_a_few_bright_voxels():
    plain = np.pad(np.random.default_rng(0).normal(100, 20, (30, 30, 30)), 3)
    spiked = plain.copy()
    spiked[10, 10, 5:15] *= 30
    first, scored, bright = normalise(
        [plain, np.where(plain, (plain - 99) / 21, 0), spiked], ["robust"] * 3, [None] * 3
    )
    np.testing.assert_allclose(scored, first, atol=1e-4)
    np.testing.assert_allclose(bright[spiked == plain], first[spiked == plain], atol=0.05)
    assert (abs(first[plain > 0].mean()), abs(first[plain > 0].std() - 1)) < (0.02, 0.02)
    assert first.max() < bright.max() < 10


@pytest.mark.parametrize("padding", [2, [(0, 3), (0, 0), (0, 0)]])
def test_padding_of_any_value_is_no_content_also_inside_zeros(padding):
    tissue = np.random.default_rng(0).uniform(1, 2, (5, 6, 7))
    assert content(np.pad(np.pad(tissue, padding, constant_values=-7), 1)).sum() == tissue.size
    assert content(tissue).all()
    assert content(np.full((4, 4, 4), 7)).all()


def test_an_island_goes_to_what_lies_around_it_and_a_second_large_part_stays():
    classes = np.zeros((20, 10, 10), np.int16)
    classes[:6] = 1
    classes[6:12] = 2
    classes[16:] = 1
    spotted = classes.copy()
    spotted[2, 2:4, 2] = 2
    spotted[14, 5, 5] = 2
    spotted[8, 5, 5] = 1
    assert np.array_equal(remove_islands(spotted), classes)


@pytest.mark.parametrize("shape", [(9, 8, 11), (1, 7, 30), (12, 10, 1)])
@pytest.mark.parametrize("filled", [0, 0.1, 0.3, 1])
def test_the_islands_are_the_small_parts_that_scipy_finds(shape, filled):
    rng = np.random.default_rng(0)
    classes = (rng.integers(1, 6, shape) * (rng.random(shape) < filled)).astype(np.uint8).repeat(2, 0)
    expected = []
    for own in range(1, 6):
        parts, count = ndimage.label(classes == own, np.ones((3, 3, 3)))
        voxels = [np.argwhere(parts == number + 1).tolist() for number in range(count)]
        expected += [each for each in voxels if len(each) < SMALL * max(map(len, voxels))]
    assert [each.tolist() for each in islands_of(classes)] == expected


@pytest.mark.parametrize("millimetres", [2, 7])
def test_a_mask_grows_by_millimetres_and_closes_its_gaps(millimetres):
    mask = np.zeros((24, 20, 12), bool)
    spacing = np.array([1, 1, 2])
    mask[6:18, 5:15, 4:8] = True
    assert np.array_equal(
        grown(mask, millimetres, spacing), ndimage.distance_transform_edt(~mask, spacing) <= millimetres
    )
    holed = mask.copy()
    holed[10:12, 8:10, 5:7] = False
    assert np.array_equal(closed(holed, millimetres, spacing), mask)


def test_an_image_on_another_grid_is_interpolated_in_the_world():
    affine = np.array([[0, -2.0, 0, 9], [3, 0, 0, -1], [0, 0, 1, 0], [0, 0, 0, 1]])
    world = np.tensordot(affine[:3, :3], np.indices((5, 6, 4)), 1) + affine[:3, 3, None, None, None]
    moved = onto_grid(world[0] + 10 * world[1], affine, (8, 9, 7), np.eye(4))
    x, y, _ = np.indices((8, 9, 4))
    np.testing.assert_allclose(moved[..., :4], x + 10 * y, atol=1e-9)
    assert (moved[..., 4:] == -11).all()


@pytest.mark.parametrize("order", [(3, 2, 1, 0), (0, 3, 2, 1), (0, 1, 3, 2), (0, 2, 3, 1), (0, 2, 1, 3)])
def test_resampling_gives_the_same_bits_in_any_memory_order(order):
    image = np.random.default_rng(0).normal(size=(2, 11, 13, 9)).astype(np.float32)
    stored = image.transpose(order).copy().transpose(np.argsort(order))
    assert np.array_equal(resample_image(stored, (7, 8, 12)), resample_image(image, (7, 8, 12)))


@pytest.mark.parametrize("run", [1, 1000])
def test_values_are_counted_across_the_parts_of_a_large_map(run):
    flat = np.random.default_rng(0).choice(np.int32([0, 7, 70_000]), 2_500_000 // run).repeat(run)
    assert counts_of(flat) == {value: np.count_nonzero(flat == value) for value in (0, 7, 70_000)}
