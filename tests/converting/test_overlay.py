"""The Model Zoo's own training configs, with the overlay and without."""

import json

import ignite.distributed
import pytest
import torch
from monai.bundle import ConfigParser

from compactseg.cli import main
from tests.converting.pairs import stays_flat
from tests.converting.zoo import prepared_copy, train_and_validate, zoo_copy
from tests.helpers import BUNDLES, contents, free_port, needs_shared

WHOLE_BODY = "wholeBody_ct_segmentation"


@pytest.fixture(autouse=True)
def _own_determinism():
    yield
    torch.backends.cudnn.deterministic = torch.backends.cudnn.benchmark = False


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [(WHOLE_BODY, 24), ("swin_unetr_btcv_segmentation", 64)])
def test_it_trains_and_validates_alike_and_the_stock_network_loads_its_checkpoint(name, size, tmp_path):
    bundle, overrides = prepared_copy(name, tmp_path, size)
    expected = train_and_validate(bundle, ["train"], overrides)
    (bundle / "models" / "model.pt").unlink()
    with stays_flat():
        assert train_and_validate(bundle, ["train", "compactseg"], overrides) == pytest.approx(expected, abs=2e-4)
    parser = ConfigParser(
        json.loads((bundle / "configs" / "inference.json").read_text().replace('"img_size": 96,', ""))
    )
    parser.update({key: value for key, value in overrides.items() if key.startswith("network_def")})
    parser.get_parsed_content("network_def").load_state_dict(torch.load(bundle / "models" / "model.pt"))


@needs_shared
@pytest.mark.slow
def test_it_combines_with_the_configs_for_several_cards_and_for_evaluation(tmp_path):
    bundle, overrides = prepared_copy(WHOLE_BODY, tmp_path, 24)
    on_cpu = {"device": "$torch.device('cpu')", "network#device_ids": None}
    on_cpu["initialize"] = ["$import torch.distributed as dist", "$monai.utils.set_determinism(seed=123)"]
    torch.distributed.init_process_group("gloo", f"tcp://127.0.0.1:{free_port()}", world_size=1, rank=0)
    try:
        expected = train_and_validate(bundle, ["train", "multi_gpu_train"], overrides | on_cpu)
        with stays_flat():
            found = train_and_validate(bundle, ["train", "multi_gpu_train", "compactseg"], overrides | on_cpu)
    finally:
        ignite.distributed.finalize()
    assert found == pytest.approx(expected, abs=2e-4)
    # MONAI 1.6.2's `Invertd` would undo the z-score on the reference labels, and so fails without the overlay too.
    overrides["validate#preprocessing#transforms#5"] = {"_target_": "ScaleIntensityd", "keys": "image"}
    expected = train_and_validate(bundle, ["train", "evaluate"], overrides)
    with stays_flat():
        found = train_and_validate(bundle, ["train", "evaluate", "compactseg"], overrides)
    assert found == pytest.approx(expected, abs=1e-5)


@needs_shared
@pytest.mark.parametrize("name", [WHOLE_BODY, "wholeBrainSeg_Large_UNEST_segmentation"])
def test_it_adds_one_short_file_says_what_it_changes_and_keeps_an_edited_one(name, tmp_path, capsys):
    bundle = zoo_copy(name, tmp_path)
    before = contents(bundle)
    main(["overlay", str(bundle)])
    assert "validate#inferer blends no scores" in capsys.readouterr().out
    after = contents(bundle)
    assert after.pop("configs/compactseg.json").count(b"\n") < 30
    assert after == before
    (bundle / "configs" / "compactseg.json").write_text("{}")
    with pytest.raises(SystemExit, match="this file is kept"):
        main(["overlay", str(bundle)])


@needs_shared
@pytest.mark.parametrize(
    "name", ["spleen_ct_segmentation", "brats_mri_segmentation", "renalStructures_CECT_segmentation"]
)
def test_a_bundle_of_few_classes_is_told_that_it_would_gain_nothing(name, tmp_path, capsys):
    bundle = zoo_copy(name, tmp_path)
    main(["overlay", str(bundle)])
    assert "would gain nothing, as the scores of its" in capsys.readouterr().out
    assert not (bundle / "configs" / "compactseg.json").exists()


def test_our_own_bundles_need_none_and_a_folder_without_a_training_is_refused(tmp_path, capsys):
    main(["overlay", str(BUNDLES / "onehot")])
    assert "flat already" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="it has no configs/train.json"):
        main(["overlay", str(tmp_path)])
