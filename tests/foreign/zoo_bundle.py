"""A bundle that is built as the Model Zoo's wholeBody_ct_segmentation is, with random weights."""

import json

import torch
from monai.networks.nets import SegResNet


def step(name, **options):
    return {"_target_": name, **options}


def make_zoo_bundle(folder, *, classes=105, width=32, roi=96, order=("softmax", "argmax", "invert"), **changes):
    network = {"out_channels": classes, "init_filters": width, "blocks_down": [1, 2, 2, 4], "dropout_prob": 0.2}
    before = [step(name, keys="image") for name in ("LoadImaged", "EnsureTyped", "EnsureChannelFirstd")] + [
        step("Orientationd", keys="image", axcodes="RAS"),
        step("Spacingd", keys="image", pixdim=[1.5] * 3, mode="bilinear"),
        step("NormalizeIntensityd", keys="image", nonzero=True),
        step("ScaleIntensityd", keys="image", minv=-1.0, maxv=1.0),
    ]
    after = {
        "softmax": step("Activationsd", keys="pred", softmax=True),
        "argmax": step("AsDiscreted", keys="pred", argmax=True),
        "invert": step(
            "Invertd", keys="pred", transform="@preprocessing", orig_keys="image", nearest_interp=order[-1] == "invert"
        ),
        "threshold": step("AsDiscreted", keys="pred", threshold=0.5),
        "shift": step("Lambdad", keys="pred", func="$lambda ids: 10 * ids"),
        "largest": step("KeepLargestConnectedComponentd", keys="pred"),
        "smooth": step("GaussianSmoothd", keys="pred", sigma=1),
    }
    saver = step("SaveImaged", keys="pred", output_dir="@output_dir", output_postfix="seg", separate_folder=False)
    config = {
        "bundle_root": ".",
        "dataset_dir": "",
        "output_dir": "",
        "device": "$torch.device('cpu')",
        "network_def": step("SegResNet", **network),
        "network": "$@network_def.to(@device)",
        "preprocessing": step("Compose", transforms=before),
        "dataset": step("Dataset", data=[{"image": "@dataset_dir"}], transform="@preprocessing"),
        "dataloader": step("DataLoader", dataset="@dataset"),
        "inferer": step(
            "SlidingWindowInferer", roi_size=[roi] * 3, overlap=0.25, padding_mode="replicate", mode="gaussian"
        ),
        "postprocessing": step("Compose", transforms=[*(after[name] for name in order), saver]),
        "handlers": [
            step("CheckpointLoader", load_path="$@bundle_root + '/models/own.pt'", load_dict={"model": "@network"})
        ],
        "evaluator": step(
            "SupervisedEvaluator",
            val_data_loader="@dataloader",
            val_handlers="@handlers",
            **{name: f"@{name}" for name in ("device", "network", "inferer", "postprocessing")},
        ),
        "run": ["$@evaluator.run()"],
    }
    names = {"outputs": {"pred": {"channel_def": {"0": "background", "1": "spleen"}}}}
    for name in ("configs", "models"):
        (folder / name).mkdir(parents=True)
    (folder / "configs" / "inference.json").write_text(json.dumps(config | changes))
    (folder / "configs" / "metadata.json").write_text(json.dumps({"network_data_format": names}))
    torch.manual_seed(0)
    torch.save(SegResNet(**network).state_dict(), folder / "models" / "own.pt")
    return folder


def make_zoo_training(folder):
    """A train.json of the Zoo's kind, for one step on noise."""
    loader = "$[{'image': torch.randn(1, 1, 8, 8, 8), 'label': torch.randint(30, (1, 1, 8, 8, 8))}]"
    trainer = step(
        "SupervisedTrainer",
        device="cpu",
        max_epochs=1,
        epoch_length=1,
        train_data_loader=loader,
        network="@network_def",
        loss_function="@loss",
        optimizer=step("torch.optim.Adam", params="$@network_def.parameters()"),
    )
    config = {
        "network_def": step("SegResNet", out_channels=30, blocks_down=[1, 1], blocks_up=[1]),
        "loss": step("DiceCELoss", to_onehot_y=True, softmax=True),
        "train": {"trainer": trainer},
        "run": ["$@train#trainer.run()"],
    }
    (folder / "configs").mkdir(parents=True)
    (folder / "configs" / "train.json").write_text(json.dumps(config))
    return folder
