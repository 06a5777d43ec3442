"""The config files of a bundle, for an entry of the table. They are the only place where the parts are joined."""

from __future__ import annotations

import json
from typing import Any

from compactseg.bundle.encodings import PART_OPTIONS, Encoding
from compactseg.bundle.references import Config, references
from compactseg.options.inference import EvaluationOptions, OutputOptions
from compactseg.options.training import DataOptions, PlanOptions, TrainingOptions
from compactseg.options.units import UnitOptions

CONFIG_ENTRY = "$wiring.running_config(__local_refs)"
# What the data, the machine and the preset decide. Every config works these out for itself.
PLANNED_IDS = ("_meta_", "bundle_root", "device", "config", "recipe", "survey", "budget", "plan", "fit", "stage")
# What belongs to one machine, and so stays out of a trained bundle.
LOCAL_OPTIONS = (
    *("dataset_dir", "output_dir", "labels", "split", "codebook_file", "finetune_from", "workers", "kernels"),
    *("compile", "cache_dir", "tissues", "entities", "region_from", "region_ids", "region_margin", "keep_classes"),
    *UnitOptions.defaults(),
)
# A trained bundle's inference gets the values that its training validated with.
VALIDATED_OPTIONS = {"overlap": 0.5, "mirror_average": False, "remove_islands": False}
PRESET_OPTIONS = {
    **{name: f"$@recipe.{name}" for name in ("epochs", "iterations_per_epoch", "learning_rate", "mirror", "averaging")},
    "val_interval": "$math.ceil(@train#trainer#max_epochs / @recipe.validations)",
    "new_contrasts": "$@recipe.augmentation.new_contrast",
    "overlap": "$@recipe.overlap",
    "mirror_average": "$@recipe.mirror_average and @mirror and @plan.has_mirror_images",
    "remove_islands": "$@recipe.remove_islands",
    "amp": "$@recipe.like_nnunet or wiring.amp_pays_off(@device)",
}
_START: Config = {
    "imports": ["$import math", "$import compactseg", "$import compactseg.wiring as wiring"],
    "bundle_root": ".",
    "dataset_dir": None,
    "output_dir": None,
    "device": "$wiring.default_device()",
}
_BOTH = ["image", "label"]


def _wired(target: str, *same: str, **arguments: Any) -> Config:
    """A part of `compactseg.wiring`. Each name in `same` is an argument that takes the id of that name."""
    return {"_target_": f"compactseg.wiring.{target}", **{each: f"@{each}" for each in same}, **arguments}


def _planned(*names: str) -> Config:
    return {name: f"$@plan.{name}" for name in names}


def _network(encoding: Encoding) -> Config:
    return {
        "backbone": {"_target_": "compactseg.FeatureUNet", **_planned("in_channels", "filters", "strides", "kernels")},
        "codebook": encoding.codebook | _planned("num_classes"),
        "head": encoding.head | {"in_channels": "$@plan.features", "codebook": "@codebook"},
        "decoder": encoding.decoder | {"head": "@head"},
        "network_def": {
            "_target_": "compactseg.Segmenter",
            **{name: f"@{name}" for name in ("backbone", "head", "decoder")},
            **_planned("label_ids", "coarse_channels"),
        },
    }


def _deterministic_transforms() -> list[Config]:
    return [
        _wired("LoadScand", keys=_BOTH, channels="$@plan.in_channels", **_planned("table", "spacing")),
        _wired("KeepRegiond", "stage", keys="image", **_planned("windows")),
        _wired("CheckScand", "plan", keys="image"),
        _wired("CropToContentd", keys=_BOTH, **_planned("any_padding", "schemes", "around_body")),
        _wired("CorrectBiasd", keys="image", **_planned("schemes"), _disabled_="$not @plan.correct_bias"),
        _wired("NormalizeScand", keys="image", **_planned("schemes", "windows")),
        _wired("ResampleScand", keys=_BOTH, pixdim="$@plan.spacing"),
    ]


def _random_transforms() -> list[Config]:
    chances = "$@recipe.augmentation"
    warps = {"chances": chances, "swollen": "$wiring.ventricle_classes(@plan.table.names)"}
    return [
        _wired("RandPatchd", "painter", roi_size="$@plan.patch_size", **_planned("spacing", "table"), **warps),
        _wired("RandRescand", "plan", "targets", "new_contrasts", chances=chances, _disabled_="$bool(@painter)"),
        _wired("RandMirrord", prob="$0.5 * @mirror", partners="$@targets.mirrored"),
        _wired("RandIntensityd", chances=chances),
    ]


def _labelling(mirrors: str, **of_inferer: object) -> Config:
    """From a prepared scan to its labels. `mirrors` says whether its mirror image is segmented too."""
    inferer = {
        "_target_": "compactseg.StreamedInferer",
        "roi_size": "$@plan.patch_size",
        "overlap": "@overlap",
        "amp": "@amp",
        "mirror": f"$@plan.mirror_partners if {mirrors} else None",
        **_planned("label_ids"),
        **of_inferer,
    }
    steps = [_wired("ReviewLabelsd", "plan", "remove_islands", keys="pred"), _wired("RestoreLabelsd", keys="pred")]
    return {"inferer": inferer, "postprocessing": {"_target_": "Compose", "transforms": steps}}


def _lifecycle(*steps: str) -> Config:
    return {
        "config": CONFIG_ENTRY,
        "initialize": ["$wiring.initialize(@config)"],
        "run": ["$wiring.begin(@config)", *steps],
        "finalize": ["$wiring.finalize()"],
    }


def _train_section() -> Config:
    loss = _wired("training_loss", "loss", name="@loss_name", network="@network", label_sets="$@targets.sets")
    return {
        "deterministic_transforms": _deterministic_transforms(),
        "random_transforms": _random_transforms(),
        "preprocessing": {
            "_target_": "Compose",
            "transforms": "$@train#deterministic_transforms + @train#random_transforms",
        },
        "dataset": _wired(
            "PatchDataset",
            *("survey", "targets", "painter", "seed"),
            transform="@train#preprocessing",
            cache_key="$@config.checksum('train#deterministic_transforms')",
            steps="$@train#trainer#max_epochs * @train#trainer#epoch_length",
            **_planned("batch_size", "spacing"),
            like_nnunet="$@recipe.like_nnunet",
        ),
        "dataloader": _wired("patch_loader", "workers", "device", dataset="@train#dataset"),
        "inferer": {"_target_": "SimpleInferer"},
        "postprocessing": {"_target_": "Compose", "transforms": []},
        "handlers": [
            {"_target_": "LrScheduleHandler", "lr_scheduler": "@lr_scheduler", "print_lr": False, "epoch_level": False}
        ],
        "key_metric": None,
        "trainer": _wired(
            "Trainer",
            *("device", "network", "optimizer", "amp", "compile"),
            max_epochs="@epochs",
            epoch_length="@iterations_per_epoch",
            train_data_loader="@train#dataloader",
            loss_function=loss,
            inferer="@train#inferer",
            postprocessing="@train#postprocessing",
            key_train_metric="@train#key_metric",
            train_handlers="@train#handlers",
            way="$@fit.way",
        ),
    }


def _validate_section() -> Config:
    return {
        "preprocessing": _wired("WithoutLabels", transforms="@train#deterministic_transforms"),
        "dataset": {
            "_target_": "Dataset",
            "data": "$wiring.validation_items(@survey, @painter)",
            "transform": "@validate#preprocessing",
        },
        **_labelling("@mirror_average and @fit.has_room_for_mirror", sw_batch_size=1),  # as `memory` plans it
        "handlers": [],
        "key_metric": {"val_mean_dice": _wired("Validator", "plan")},
        "additional_metrics": {},
        "evaluator": _wired(
            "ScanEvaluator",
            *("device", *UnitOptions.defaults()),
            **{name: f"@validate#{name}" for name in ("dataset", "inferer", "postprocessing", "additional_metrics")},
            network="$@fit.way.for_inference(@network)",
            key_val_metric="@validate#key_metric",
            val_handlers="@validate#handlers",
            table="$@plan.table",
            progress=False,
        ),
    }


def _train(encoding: Encoding) -> Config:
    options = {
        name: value for name, value in TrainingOptions().values().items() if name not in {"device", *PART_OPTIONS}
    }
    planned = [name for name in PlanOptions.defaults() if name not in {"memory", "keep_classes", *VALIDATED_OPTIONS}]
    return {
        **_START,
        **options,
        **PRESET_OPTIONS,
        **encoding.options,
        "recipe": _wired("preset", name="@preset", bit_code=encoding.bit_code),
        "teacher": _wired("teacher_for", "finetune_from", "keep_classes", "device"),
        "survey": _wired("survey_data", "dataset_dir", *DataOptions.defaults(), "seed", "memory", "teacher"),
        "budget": _wired("Budget", "device", "amp", "kernels", "memory", "averaging"),
        "plan": _wired(
            "plan_training",
            *("survey", "recipe", "budget", "output_dir", "new_contrasts", *planned),
            stored="@_meta_#compactseg",
        ),
        "fit": _wired("plan_memory", "plan", "survey", "budget", "mirror_average"),
        "stage": _wired("first_stage", "plan", "bundle_root", "device", "amp", "region_from", "finetune_from"),
        "targets": "$wiring.Targets(@plan.table, @survey.training if @survey else [])",
        "painter": _wired("painter_for", "survey", "plan", "output_dir"),
        **_network(encoding),
        "network": _wired("placed_network", "plan", "device", network="@network_def"),
        "assignment": encoding.assignment,
        "loss": encoding.loss | {"head": "$@network.head"},
        "optimizer": _wired(
            "make_optimizer", "network", name="$@recipe.optimizer", lr="@learning_rate", adds_classes="@keep_classes"
        ),
        "lr_scheduler": _wired(
            "RateSchedule",
            "optimizer",
            shape="$@recipe.schedule",
            epochs="@train#trainer#max_epochs",
            epoch_length="@train#trainer#epoch_length",
            _desc_="It is stepped after every iteration: see the first of the trainer's handlers.",
        ),
        "train": _train_section(),
        "validate": _validate_section(),
        "start": _wired(
            "Start",
            "network",
            "network_def",
            "survey",
            "assignment",
            "codebook_file",
            "finetune_from",
            encoding="@_meta_#compactseg#encoding",
        ),
        "trained_bundle": _wired(
            "TrainedBundle",
            *("config", "bundle_root", "output_dir", "survey", "plan", "budget", "fit", "stage", "finetune_from"),
        ),
        "training": _wired(
            "TrainingRun",
            *("output_dir", "start", "lr_scheduler", "val_interval", "averaging", "budget", "cache_dir"),
            bundle="@trained_bundle",
            network="@network_def",
            dataset="@train#dataset",
            trainer="@train#trainer",
            evaluator="@validate#evaluator",
        ),
        **_lifecycle("$@training.run()"),
    }


def _apply(encoding: Encoding, options: Config, data: str, handlers: list[Config]) -> Config:
    network = _network(encoding)
    return {
        **_START,
        "amp": "$wiring.amp_pays_off(@device)",
        "kernels": None,
        **UnitOptions.defaults(),
        **VALIDATED_OPTIONS,
        **options,
        **{name: value for name, value in encoding.options.items() if name in references(network)},
        "plan": "$wiring.bundle_plan(@_meta_, @bundle_root)",
        "stage": _wired("first_stage", "plan", "bundle_root", "device", "amp"),
        **network,
        "network": _wired("trained_network", "plan", "bundle_root", "device", network="@network_def"),
        "preprocessing": _wired(
            "WithoutLabels",
            _desc_="A training puts a copy of its own deterministic transforms here.",
            transforms=_deterministic_transforms(),
        ),
        "dataset": {"_target_": "Dataset", "data": data, "transform": "@preprocessing"},
        **_labelling("@mirror_average"),
        "handlers": handlers,
        "evaluator": _wired(
            "ScanEvaluator",
            "device",
            "dataset",
            "network",
            "inferer",
            "postprocessing",
            "kernels",
            *UnitOptions.defaults(),
            val_handlers="@handlers",
        ),
        **_lifecycle("$@evaluator.run()"),
    }


def make_configs(encoding: Encoding) -> dict[str, Config]:
    """By file name, without metadata.json."""
    outputs = OutputOptions.defaults()
    extras = {
        name: outputs[name] for name in outputs if name not in ("format", "report", "participant_columns", "level")
    }
    model = {"model": "@plan", "checksum": "$@config.model_checksum()"}
    saver = _wired("ResultSaver", "output_dir", *outputs, **model)
    plain_saver = _wired("ResultSaver", "output_dir", *extras, **model)
    scorer = _wired(
        "ScoreReporter", "output_dir", "plan", "labels", "hausdorff", "surface_tolerance", "relabel", "overwrite"
    )
    choices = "cases=@cases, bundle_root=@bundle_root, entities=@entities, relabel=@relabel"
    scored = f"$wiring.evaluation_items(@dataset_dir, @plan, {choices})"
    return {
        "train.json": _train(encoding),
        "inference.json": _apply(encoding, outputs, "$wiring.inference_items(@dataset_dir, @plan)", [saver]),
        "evaluate.json": _apply(encoding, extras | EvaluationOptions.defaults(), scored, [plain_saver, scorer]),
        "multi_gpu_train.json": {
            "description": "Under torchrun, train.json shares its work among the ranks by itself."
        },
    }


def as_text(value: Any, indent: int = 0) -> str:
    """JSON with every short list or mapping on one line."""
    line = json.dumps(value, default=str)
    if (indent and indent + len(line) <= 110) or not isinstance(value, dict | list) or not value:
        return line
    if isinstance(value, dict):
        items = [f"{json.dumps(str(key))}: {as_text(item, indent + 2)}" for key, item in value.items()]
    else:
        items = [as_text(item, indent + 2) for item in value]
    body = ",\n".join(" " * (indent + 2) + item for item in items)
    end = "" if indent else "\n"
    return f"{line[0]}\n{body}\n{' ' * indent}{line[-1]}{end}"
