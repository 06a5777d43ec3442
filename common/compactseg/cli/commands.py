"""What each command does with its arguments. Each checks its options before it imports what needs torch."""

from __future__ import annotations

import gc
import importlib.util
import logging
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from compactseg.errors import InputError, counted, held_warnings, warn
from compactseg.included import included_model, model_path
from compactseg.options.declaration import OptionGroup, is_expression
from compactseg.options.device import DeviceOptions
from compactseg.options.inference import EvaluationOptions, LabelMapScoreOptions, ModelOptions, OutputOptions
from compactseg.options.training import TrainingOptions
from compactseg.values import real

logger = logging.getLogger(__name__)


_PACKAGE = Path(__file__).parents[1]


def _import_monai() -> None:
    """All that the import makes stays, so looking for garbage among it is lost time, now and at the exit.

    CPython maps and unmaps memory whenever a call crosses the end of its stack, which these nested imports do 30,000
    times. One oversized frame gives them room.
    """
    if "monai" not in sys.modules:
        gc.disable()
        exec(compile("import monai", __file__, "exec").replace(co_stacksize=2**16), {})
        gc.freeze()
        gc.enable()


def _start_work() -> None:
    _import_monai()
    from compactseg.kernels.devices import keep_freed_memory

    keep_freed_memory()


def _training_options(arguments: Namespace) -> TrainingOptions:
    options = TrainingOptions.of(**arguments.given)
    _start_work()
    return options


def _checked(arguments: Namespace, *groups: type[OptionGroup]) -> dict[str, Any]:
    """The options that were given, each with its type."""
    values = {name: value for group in groups for name, value in group().updated(**arguments.given).values().items()}
    return {name: value if is_expression(value) else values.get(name, value) for name, value in arguments.given.items()}


def _train(arguments: Namespace) -> None:
    options = _training_options(arguments)
    from compactseg.workflows.train import train

    train(arguments.data, arguments.output, arguments.bundle, options)


def _segment(arguments: Namespace) -> None:
    given = _checked(arguments, ModelOptions, OutputOptions)
    _start_work()
    from compactseg.workflows.segment import segment

    segment(arguments.scans, arguments.output_dir, arguments.model, given)


def _evaluate(arguments: Namespace) -> None:
    given = _checked(arguments, ModelOptions, OutputOptions, EvaluationOptions)
    _start_work()
    from compactseg.workflows.segment import evaluate

    bundle = model_path("model", arguments.model) if arguments.model else included_model("brain")
    evaluate(arguments.data, arguments.output_dir, bundle, given)


def _score(arguments: Namespace) -> None:
    options = LabelMapScoreOptions(**arguments.given)
    _import_monai()
    from compactseg.workflows.score import score_folder

    score_folder(arguments.predictions, arguments.references, arguments.output_dir, options)


def _check(arguments: Namespace) -> None:
    options = TrainingOptions.of(**arguments.given)
    _import_monai()
    from compactseg.workflows.train import check

    with held_warnings() as doubts:
        plan = check(arguments.data, options)
    for doubt in doubts:
        warn(doubt)
    verdict = f"can be trained on, but see the {counted(len(doubts), 'warning')}" if doubts else "has no faults"
    logger.info("%s %s. Its plan:\n%s", arguments.data, verdict, plan)


def _crossvalidate(arguments: Namespace) -> None:
    options = _training_options(arguments)
    from compactseg.workflows.crossvalidate import crossvalidate

    crossvalidate(arguments.data, arguments.output_dir, arguments.bundle, options, arguments.scored_labels)


def _compare(arguments: Namespace) -> None:
    options = _training_options(arguments)
    scoring = EvaluationOptions(cases=arguments.cases, labels=arguments.scored_labels)
    from compactseg.bundle.encodings import ENCODINGS
    from compactseg.workflows.compare import compare

    names = [name for group in arguments.bundles or ENCODINGS for name in group.split(",")]
    compare(arguments.data, arguments.output_dir, list(dict.fromkeys(names)), options, scoring)


def _export(arguments: Namespace) -> None:
    from compactseg.bundle.export import export_onnx, export_torchscript

    export = export_onnx if arguments.format == "onnx" else export_torchscript
    for path in export(arguments.bundle):
        logger.info("Wrote %s", path)


def _pack(arguments: Namespace) -> None:
    from compactseg.bundle.pack import pack

    logger.info("Wrote %s and its .sha256", pack(arguments.bundle, arguments.output_dir, name=arguments.name))


def _upgrade(arguments: Namespace) -> None:
    from compactseg.bundle.upgrade import upgrade

    upgrade(arguments.folder)


def _overlay(arguments: Namespace) -> None:
    from compactseg.converting.overlay import write_overlay

    write_overlay(arguments.bundle)


def _bundles(arguments: Namespace) -> None:
    from compactseg.bundle.encodings import ENCODINGS
    from compactseg.bundle.untrained import write_bundles

    write_bundles(arguments.folder, force=arguments.force)
    logger.info("Wrote %s to %s", ", ".join(ENCODINGS), arguments.folder)


def _trainers(arguments: Namespace) -> None:
    print(_PACKAGE / "foreign" / "trainers")


def _plan_nnunet(arguments: Namespace) -> None:
    gib = real("memory", arguments.memory, least=0.1)
    if importlib.util.find_spec("nnunetv2") is None:
        raise InputError("planning for nnU-Net needs compactseg's extra [nnunet]")
    from compactseg.foreign.nnunet_planner import plan_dataset

    plan_dataset(arguments.dataset, gib)


def _doctor(arguments: Namespace) -> None:
    options = DeviceOptions(**arguments.given)
    from compactseg.workflows.doctor import doctor

    doctor(options)


def _demo(arguments: Namespace) -> None:
    options = _training_options(arguments)
    from compactseg.workflows.demo import demo

    demo(arguments.folder, arguments.brain, options)


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "train": _train,
    "segment": _segment,
    "evaluate": _evaluate,
    "score": _score,
    "check": _check,
    "crossvalidate": _crossvalidate,
    "compare": _compare,
    "export": _export,
    "pack": _pack,
    "upgrade": _upgrade,
    "overlay": _overlay,
    "bundles": _bundles,
    "trainers": _trainers,
    "plan_nnunet": _plan_nnunet,
    "doctor": _doctor,
    "demo": _demo,
}
