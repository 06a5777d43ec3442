"""Training. Every door ends in `run_training`."""

from __future__ import annotations

import hashlib
import json
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai.handlers import LrScheduleHandler

from compactseg import processes
from compactseg.bundle.configs import Config
from compactseg.bundle.encodings import ENCODINGS, Encoding
from compactseg.bundle.launch import plain_values, run_training_config
from compactseg.bundle.loading import load_stage
from compactseg.bundle.metadata import read_metadata, read_plan
from compactseg.bundle.network import new_network
from compactseg.bundle.source import BundleSource
from compactseg.bundle.stored_configs import config_as_begun, parts_checksum, rebuilt_loss
from compactseg.bundle.trained import TrainedBundle, stage_folder
from compactseg.bundle.untrained import untrained_source, write_bundles
from compactseg.bundle.weights import weights_file
from compactseg.compat.runs import settings_of_run
from compactseg.datasets.survey import Survey, survey
from compactseg.datasets.targets import Targets
from compactseg.encoding.losses import DeepSupervisionLoss
from compactseg.errors import InputError, unwrapped
from compactseg.evaluation.handlers import Validator
from compactseg.files import sha256
from compactseg.inference.evaluator import evaluator_for
from compactseg.inference.planned import planned_pipeline
from compactseg.inference.stages import FOLDER
from compactseg.kernels.devices import checked_device, own_random_state, place
from compactseg.options.declaration import unknown_option
from compactseg.options.training import TrainingOptions
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.training.folder import RunFolder
from compactseg.training.objective import named_loss, use_label_sets
from compactseg.training.optimizers import RateSchedule, make_optimizer, make_scheduler
from compactseg.training.patches import PatchDataset, patch_loader
from compactseg.training.run import TrainingParts, TrainingRun
from compactseg.training.start import Pretrained
from compactseg.training.trainer import Trainer
from compactseg.workflows.planning import plan_for


def train(data: Path, output: Path, bundle: str | Path, options: TrainingOptions, *, bit_code: bool = False) -> None:
    """Train into `output`, or resume there.

    Args:
        data: the data set.
        output: becomes the trained bundle.
        bundle: an encoding's name, or a bundle's folder, whose train.json then says what the parts are.
        options: what the user asked for. Only a config can take their `overrides`.
        bit_code: use the presets for the paper's codes, even for an encoding that is none.
    """
    if bundle not in ENCODINGS and not Path(bundle).is_dir():
        raise InputError(f"{bundle}: no such folder, and none of the encodings {', '.join(ENCODINGS)}")
    given = {"dataset_dir": data, "output_dir": output, **options.given()}
    overrides = {**({"settings::bit_code": True} if bit_code else {}), **options.overrides}
    with processes.in_group(checked_device(options.machine.device)):
        if bundle not in ENCODINGS:
            run_training_config(Path(bundle), given, overrides)
        elif options.overrides:
            with tempfile.TemporaryDirectory() as scratch:
                write_bundles(Path(scratch), [str(bundle)])
                run_training_config(Path(scratch, bundle), given, overrides)
        else:
            _train_encoding(data, output, str(bundle), options, bit_code)


def _train_encoding(data: Path, output: Path, name: str, options: TrainingOptions, bit_code: bool) -> None:
    encoding = ENCODINGS[name]
    source = untrained_source(name)
    config = source.configs["train.json"]
    if unknown := options.given().keys() - config.keys():
        raise unknown_option(min(unknown), (), f"the bundle {name}")
    settings = settings_of_run(options, output, bit_code=bit_code or encoding.bit_code)
    # The trained bundle gets a train.json that would do the same.
    config = config | json.loads(json.dumps(plain_values(options.given())))
    config["settings"] = config["settings"] | {"bit_code": bit_code or encoding.bit_code}
    with unwrapped(), own_random_state(settings.seed):
        parts = _build_parts(encoding, survey(data, settings), settings, config)
        run_training(parts, source, config, output)


def _build_parts(encoding: Encoding, data: Survey, settings: Settings, options: Mapping[str, Any]) -> TrainingParts:
    """What the encoding's train.json describes."""
    device = settings.device
    plan = plan_for(data, settings)
    stage = load_stage(plan, stage_folder(None, settings), device, amp=settings.amp) if plan.first_stage else None
    network = new_network(encoding, plan, options)
    place(network, device)
    optimizer = make_optimizer(network, settings)
    scheduler: Any = make_scheduler(optimizer, settings)
    loss = encoding.loss.build(plan, options, head=network.head)
    trainer = Trainer(
        device=device,
        max_epochs=settings.recipe.epochs,
        epoch_length=settings.recipe.iterations_per_epoch,
        train_data_loader=patch_loader(PatchDataset(data, plan, settings, stage), device),
        network=network,
        optimizer=optimizer,
        loss_function=DeepSupervisionLoss(loss, network.coarse_heads),
        train_handlers=[LrScheduleHandler(scheduler, print_lr=False, epoch_level=False)],
        amp=settings.amp,
    )
    pipeline = planned_pipeline(plan, network, stage, amp=settings.amp)
    cases = [case.as_item() for case in data.validation]
    return TrainingParts(
        settings=settings,
        survey=data,
        plan=plan,
        network=network,
        assignment=encoding.assignment.build(plan, options) if encoding.assignment else None,
        trainer=trainer,
        evaluator=evaluator_for(pipeline, cases, [Validator(plan)], progress=False),
        lr_scheduler=scheduler,
    )


def run_training(parts: TrainingParts, source: BundleSource, config: Config, output: Path) -> None:
    """Train the parts into `output`. `config` is the train.json that describes them, which the new bundle keeps."""
    parts = _with_trainers_length(parts)
    folder = RunFolder(output)
    if begun := folder.begun():
        _require_same_defaults(output, parts.plan)
        earlier = config_as_begun(config, begun["identity"].get("config of the parts"))
        if earlier != config:  # a default of the loss has changed since
            config = earlier
            parts.trainer.use_loss(rebuilt_loss(config, parts.plan, parts.network))
    if name := parts.settings.options.recipe.loss_name:
        parts.trainer.use_loss(named_loss(name, parts.network, batch=parts.plan.batch_dice))
    if sets := Targets(parts.survey.table, parts.survey.training).sets:
        use_label_sets(parts.trainer.loss_function, sets)
    bundle = TrainedBundle(source, output, config, parts.plan, parts.survey, parts.settings)
    pretrained = _pretrained(parts.settings.options.plan.finetune_from, source.encoding)
    TrainingRun(parts, folder, bundle, pretrained).run(_identity(parts, bundle, config, pretrained))


def _require_same_defaults(bundle: Path, plan: Plan) -> None:
    """What a trained bundle does by default has also decided which of its weights validated best."""
    if not (bundle / "configs" / "metadata.json").is_file():
        return
    stored = read_plan(bundle)
    for name in ("overlap", "mirror_average", "remove_islands"):
        if getattr(stored, name) != getattr(plan, name):
            raise InputError(
                f"{bundle} holds a training with other settings: {name} was {getattr(stored, name)} and is now "
                f"{getattr(plan, name)}. Nothing was changed. Choose another folder, or give --{name} when you segment"
            )


def _with_trainers_length(parts: TrainingParts) -> TrainingParts:
    """MONAI's tools set a run's length on the trainer itself, as `train#trainer#max_epochs`."""
    length = (parts.trainer.state.max_epochs, parts.trainer.state.epoch_length)
    if isinstance(parts.lr_scheduler, RateSchedule):
        parts.lr_scheduler.stretch(*length)
    return replace(parts, settings=parts.settings.with_length(*length))


def _pretrained(folder: Path | None, encoding: str) -> Pretrained | None:
    if folder is None:
        return None
    return Pretrained(folder, weights_file(folder), read_metadata(folder)["compactseg"].get("encoding") == encoding)


def _identity(
    parts: TrainingParts, bundle: TrainedBundle, config: Config, pretrained: Pretrained | None
) -> dict[str, Any]:
    """All that decides a run's result, and nothing of the machine's, so that the run resumes on any other."""
    plan = parts.plan
    options = parts.settings.options
    starts = [options.encoding.codebook_file, pretrained.weights if pretrained else None]
    identity = {
        "encoding": bundle.encoding,
        **parts.settings.schedule(plan.batch_size * processes.world_size()),
        "amp": options.machine.amp is not False,
        **{name: getattr(plan, name) for name in ("spacing", "patch_size", "filters", "modalities")},
        "data, its labels or its split": parts.survey.digest,
        "starting weights or codebook": [file and sha256(file) for file in starts],
        "config of the parts": parts_checksum(config),
    }
    if plan.first_stage:
        weights = bundle.first_stage[f"{FOLDER}/models/model.pt"]
        identity["first stage"] = [plan.first_stage, hashlib.sha256(weights).hexdigest()]
    return identity
