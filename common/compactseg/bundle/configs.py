"""The config files of a bundle, for an entry of the table."""

from __future__ import annotations

import json
from typing import Any

from compactseg.bundle.config_ids import references
from compactseg.bundle.encodings import PART_OPTIONS, Encoding
from compactseg.bundle.network import network_config
from compactseg.bundle.parts import part
from compactseg.encoding.losses import DeepSupervisionLoss
from compactseg.inference.inferer import StreamedInferer
from compactseg.options.inference import EvaluationOptions, ModelOptions, OutputOptions
from compactseg.options.training import TrainingOptions

Config = dict[str, Any]
_SETTINGS = {name: value for name, value in TrainingOptions().values().items() if name not in {"device", *PART_OPTIONS}}
_MODEL_OPTIONS = {
    name: value for name, value in ModelOptions.defaults().items() if name not in ("device", "checkpoint")
}
_START: Config = {
    "imports": ["$import compactseg", "$import compactseg.wiring as wiring"],
    "bundle_root": ".",
    "dataset_dir": None,
    "output_dir": None,
    "device": "$wiring.default_device()",
}


def _wired(name: str, *same: str, **arguments: Any) -> Config:
    """A component of `compactseg.wiring`. Each name in `same` is an argument that takes the id of that name."""
    return {"_target_": f"compactseg.wiring.{name}", **{each: f"@{each}" for each in same}, **arguments}


def _pipeline(prefix: str, data: str, options: Config, handlers: list[Config], **evaluator: Any) -> Config:
    """From files to labels. `prefix` is where these ids lie in their config, and `options` where to find theirs."""
    before = [
        _wired("LoadScand", keys="image", channels="$@plan.in_channels"),
        _wired("PrepareScand", "plan", "stage", keys="image"),
    ]
    after = [
        _wired("ReviewLabelsd", "plan", keys="pred", remove_islands=options["remove_islands"]),
        _wired("RestoreLabelsd", keys="pred"),
    ]
    overlap = options["overlap"]
    joined = {name: f"@{prefix}{name}" for name in ("dataset", "inferer", "postprocessing")}
    return {
        "preprocessing": {"_target_": "Compose", "transforms": before},
        "dataset": {"_target_": "Dataset", "data": data, "transform": f"@{prefix}preprocessing"},
        "inferer": part(StreamedInferer).as_config(
            roi_size="$@plan.patch_size",
            overlap=f"$@plan.overlap if {overlap} is None else {overlap}" if overlap else "$@plan.overlap",
            amp=options["amp"],
            mirror=f"$wiring.mirror_classes(@plan, {options['mirror_average']})",
        ),
        "postprocessing": {"_target_": "Compose", "transforms": after},
        "handlers": handlers,
        "evaluator": _wired("ScanEvaluator", "device", **joined, val_handlers=f"@{prefix}handlers", **evaluator),
    }


def _train(encoding: Encoding) -> Config:
    trainer = _wired(
        "Trainer",
        "device",
        "network",
        "optimizer",
        max_epochs="$@settings.epochs",
        epoch_length="$@settings.iterations_per_epoch",
        train_data_loader="@train::dataloader",
        loss_function=part(DeepSupervisionLoss).as_config(loss="@loss", coarse_heads="$@network_def.coarse_heads"),
        inferer="@train::inferer",
        train_handlers="@train::handlers",
        amp="$@settings.amp",
    )
    schedule = {
        "_target_": "LrScheduleHandler",
        "lr_scheduler": "@lr_scheduler",
        "print_lr": False,
        "epoch_level": False,
    }
    validation = _MODEL_OPTIONS | {"amp": "$@settings.amp"}
    cases = "$wiring.validation_items(@survey)"
    scorer = _wired("Validator", "plan")
    return {
        **_START,
        **_SETTINGS,
        **encoding.options,
        "settings": _wired("Settings", *_SETTINGS, "output_dir", "device", bit_code=encoding.bit_code),
        "survey": _wired("survey_data", "dataset_dir", "settings"),
        "plan": _wired("plan_training", "survey", "settings", "device", stored="@_meta_::compactseg"),
        "stage": _wired("first_stage", "plan", "bundle_root", "device", "settings"),
        **network_config(encoding),
        "assignment": encoding.assignment.as_config() if encoding.assignment else None,
        "loss": encoding.loss.as_config(head="@head"),
        "network": "$wiring.place(@network_def, @device)",
        "optimizer": _wired("make_optimizer", "settings", network="@network_def", _requires_="@network"),
        "lr_scheduler": _wired("make_scheduler", "optimizer", "settings"),
        "train": {
            "dataset": _wired("PatchDataset", "survey", "plan", "settings", "stage"),
            "dataloader": _wired("patch_loader", "device", dataset="@train::dataset"),
            "inferer": {"_target_": "SimpleInferer"},
            "handlers": [schedule],
            "trainer": trainer,
        },
        "validate": _pipeline("validate::", cases, validation, [scorer], network="@network_def", progress=False),
        "training": _wired(
            "TrainingRun",
            *("bundle_root", "output_dir", "settings", "survey", "plan", "assignment", "lr_scheduler"),
            network="@network_def",
            trainer="@train::trainer",
            evaluator="@validate::evaluator",
        ),
        "initialize": ["$wiring.start(@device, seed=@seed)"],
        "run": ["$wiring.require(dataset_dir=@dataset_dir, output_dir=@output_dir)", "$@training.run()"],
        "finalize": ["$wiring.stop()"],
    }


def _apply(encoding: Encoding, options: Config, data: str, handlers: list[Config]) -> Config:
    model = network_config(encoding)
    return {
        **_START,
        **_MODEL_OPTIONS,
        "amp": "$wiring.amp_pays_off(@device)",
        **options,
        **{name: value for name, value in encoding.options.items() if name in references(model)},
        "plan": "$wiring.bundle_plan(@_meta_, @bundle_root)",
        "stage": _wired("first_stage", "plan", "bundle_root", "device", "amp"),
        **model,
        "network": _wired("trained_network", "bundle_root", "device", network="@network_def"),
        **_pipeline(
            "", data, {name: f"@{name}" for name in _MODEL_OPTIONS}, handlers, network="@network", kernels="@kernels"
        ),
        "initialize": ["$wiring.start(@device)"],
        "run": [
            "$wiring.weights_file(@bundle_root)",
            "$wiring.require(dataset_dir=@dataset_dir, output_dir=@output_dir)",
            "$@evaluator.run()",
        ],
        "finalize": ["$wiring.stop()"],
    }


def make_configs(encoding: Encoding) -> dict[str, Config]:
    """By file name, without metadata.json."""
    outputs = OutputOptions.defaults()
    extras = {name: outputs[name] for name in outputs if name not in ("format", "report")}
    saver = _wired("ResultSaver", "output_dir", "plan", *outputs)
    plain_saver = _wired("ResultSaver", "output_dir", "plan", *extras)
    scorer = _wired("ScoreReporter", "output_dir", "plan", "labels", "hausdorff", "surface_tolerance", "relabel")
    scored = "$wiring.evaluation_items(@dataset_dir, @plan, cases=@cases, bundle_root=@bundle_root, entities=@entities)"
    return {
        "train.json": _train(encoding),
        "inference.json": _apply(encoding, outputs, "$wiring.inference_items(@dataset_dir, @plan)", [saver]),
        "evaluate.json": _apply(encoding, extras | EvaluationOptions.defaults(), scored, [plain_saver, scorer]),
        "multi_gpu_train.json": {"network": "$wiring.distribute(@network_def, @device)"},
    }


def as_text(value: Any, indent: int = 0) -> str:
    """JSON with every short list or mapping on one line."""
    line = json.dumps(value, default=str)
    if (indent and indent + len(line) <= 100) or not isinstance(value, dict | list) or not value:
        return line
    if isinstance(value, dict):
        items = [f"{json.dumps(str(key))}: {as_text(item, indent + 2)}" for key, item in value.items()]
    else:
        items = [as_text(item, indent + 2) for item in value]
    body = ",\n".join(" " * (indent + 2) + item for item in items)
    end = "" if indent else "\n"
    return f"{line[0]}\n{body}\n{' ' * indent}{line[-1]}{end}"
