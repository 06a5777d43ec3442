"""The command `compactseg`. Training and evaluation run through `python -m monai.bundle run`."""

from __future__ import annotations

import argparse
import ast
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from compactseg import processes
from compactseg.bundle.configs import RESULT_OPTIONS
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.export import export_onnx, export_torchscript
from compactseg.bundle.pack import pack
from compactseg.bundle.untrained import write_bundles
from compactseg.datasets.survey import survey
from compactseg.demo.run import demo
from compactseg.devices import checked_device, default_device, precision
from compactseg.errors import print_any_name, short_message
from compactseg.evaluation.compare import compare
from compactseg.evaluation.folders import score_folder
from compactseg.evaluation.folds import crossvalidate
from compactseg.inference.folders import segment_files
from compactseg.models import open_model
from compactseg.settings import Settings
from compactseg.training.planning import plan_for
from compactseg.training.summary import describe
from compactseg.version import __version__


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("[]()").split(",")]


_CHECK_OPTIONS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(
        ("preset", "labels", "unknown_labels", "modalities", "split", "tissues", "cache_dir", "mirror", "amp"), str
    ),
    **dict.fromkeys(("spacing", "patch_size", "filters"), _numbers),
    "seed": int,
    "fold": int,
    "val_fraction": float,
    "memory": float,
    "batch_size": int,
}


_TRAINING = "Further options, such as --epochs 20, go to the training."
_SEGMENT_OPTIONS = {
    "format": "nifti (the default), seg.nrrd, or masks for one file a structure",
    "volumes": "true: also write each scan's volumes",
    "overlay": "true: also draw each result over its scan",
    "report": "false: write no table and no page for a folder",
    "overwrite": "true: also segment the scans that have a current result",
    "overlap": "of neighbouring windows, from 0 to below 1",
    "mirror_average": "true or false: average with the mirrored scan",
    "remove_islands": "true or false: remove stray islands",
    "device": "the default is a GPU if there is one",
    "amp": "true: 16 bits where the hardware has them; false: fp32",
    "kernels": "reference: use torch's own operations",
}


def _check(args: argparse.Namespace) -> None:
    settings = Settings(**{name: value for name in _CHECK_OPTIONS if (value := getattr(args, name)) is not None})
    found = survey(args.data, settings)
    plan = plan_for(found, settings, precision(default_device(), settings.amp))
    print(f"{args.data} has no faults. Its plan:\n{describe(found, plan, settings, default_device())}")


def _value(text: str) -> Any:
    """A number, a list or a mapping where the text spells one, as MONAI's command line takes it."""
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        return text


def _segment(args: argparse.Namespace) -> None:
    options = {name: _value(value or "true") for name, _, value in (word[2:].partition("=") for word in args.overrides)}
    options |= {name: _value(value) for name in _SEGMENT_OPTIONS if (value := getattr(args, name)) is not None}
    saving = {name: options.pop(name) for name in (*RESULT_OPTIONS, "kernels") if name in options}
    processes.join(checked_device(options.get("device", default_device())))
    segment_files(args.scans, open_model(args.model, **options), args.output_dir, **saving)
    processes.leave()


def _crossvalidate(args: argparse.Namespace) -> None:
    crossvalidate(args.data, args.output_dir, args.bundle, scored=args.scored_labels, overrides=args.overrides)


def _bundles(args: argparse.Namespace) -> None:
    write_bundles(args.folder, force=args.force)
    print(f"Wrote {', '.join(ENCODINGS)} to {args.folder}")


def _score(args: argparse.Namespace) -> None:
    options = {"labels": args.labels, "ignore": args.ignore, "hausdorff": args.hausdorff}
    score_folder(args.predictions, args.references, args.output_dir, **options)


def _compare(args: argparse.Namespace) -> None:
    names = list(dict.fromkeys(name for group in args.bundles for name in group.split(",")))
    compare(args.data, args.output_dir, names, cases=args.cases, scored=args.scored_labels, overrides=args.overrides)


def _export(args: argparse.Namespace) -> None:
    for path in {"torchscript": export_torchscript, "onnx": export_onnx}[args.format](args.bundle):
        print(f"Wrote {path}")


def _pack(args: argparse.Namespace) -> None:
    print(f"Wrote {pack(args.bundle, args.output_dir, name=args.name)} and its .sha256")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="compactseg", description=__doc__)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, run: Callable[[argparse.Namespace], None], text: str, further: str | None = None
    ) -> Callable:
        sub = commands.add_parser(name, help=text, description=text, epilog=further, allow_abbrev=False)
        sub.set_defaults(run=run, passes_on=further is not None)
        return sub.add_argument

    add = command(
        "segment", _segment, "segment a scan, or a folder of scans", "Further options go to the bundle's config."
    )
    add("scans", type=Path)
    add("--model", help="a bundle, several as A,B,C, or nnU-Net's results folder; default: the brain model")
    add("--output_dir", type=Path, default=Path(), help="default: the working folder")
    for name, text in _SEGMENT_OPTIONS.items():
        add(f"--{name}", nargs="?", const="true", help=text)

    add = command("crossvalidate", _crossvalidate, "train every fold, and score each case once", _TRAINING)
    add("data", type=Path)
    add("--bundle", default="onehot", help="an encoding's name or a bundle's folder; default: onehot")
    add("--output_dir", type=Path, default=Path("folds"), help="default: folds")
    add("--scored_labels", help="the structures to score: a label table, or ids such as 4,11,23")

    command(
        "trainers",
        lambda _: print(Path(__file__).parent / "foreign" / "trainers"),
        "print the folder for nnUNet_extTrainer",
    )

    add = command("bundles", _bundles, "write the untrained bundles")
    add("folder", type=Path)
    add("--force", action="store_true", help="replace files that differ, and keep them as .kept1")

    add = command("check", _check, "list all the faults of a data set, and print its plan")
    add("data", type=Path)
    for name, kind in _CHECK_OPTIONS.items():
        add(f"--{name}", type=kind, help="as in training")

    add = command("score", _score, "score label maps against references")
    add("predictions", type=Path, help="a label map or a folder of them")
    add("references", type=Path, help="a label map, a folder of them, or a data set")
    add("--output_dir", type=Path, default=Path("scores"), help="default: scores")
    add("--labels", help="the structures to score: a label table, or ids such as 4,11,23")
    add("--ignore", type=int, help="an id in the references whose voxels don't count")
    add("--hausdorff", action="store_true", help="add the 95%% Hausdorff distance")

    add = command("compare", _compare, "train and score several bundles on one split, seed and budget", _TRAINING)
    add("data", type=Path)
    add("--output_dir", type=Path, default=Path("comparison"), help="default: comparison")
    add("--bundles", nargs="+", default=list(ENCODINGS), metavar="NAME", help="default: all")
    add("--cases", choices=("auto", "test", "validation"), default="auto", help="auto: test cases if there are any")
    add("--scored_labels", help="the structures to score: a label table, or ids such as 4,11,23")

    add = command("export", _export, "write a trained bundle's network as TorchScript or ONNX, into its models/")
    add("bundle", type=Path)
    add("--format", choices=("torchscript", "onnx"), default="torchscript")

    add = command("pack", _pack, "check a bundle, and zip it for sharing")
    add("bundle", type=Path)
    add("--output_dir", type=Path, default=Path(), help="default: the working folder")
    add("--name", help="default: the name of the bundle's folder")

    add = command(
        "demo", lambda args: demo(args.folder, args.brain, args.overrides), "train and segment phantoms", _TRAINING
    )
    add("folder", type=Path, nargs="?", default=Path("demo"), help="default: demo")
    add("--brain", type=Path, metavar="BUNDLE", help="end by parcellating the MNI152 template with this trained bundle")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments. Options that are a config's go to `overrides`, each as one word: --name=value."""
    parser = _parser()
    own = []
    overrides: list[str] = []
    first, unknown = parser.parse_known_args(argv)
    for word in argv:
        if first.passes_on and word.startswith("--") and word in unknown:
            overrides.append(word)
        elif overrides and "=" not in overrides[-1]:  # argparse would take this value for a positional argument
            overrides[-1] += f"={word}"
        else:
            own.append(word)
    args = parser.parse_args(own)
    args.overrides = overrides
    return args


def main(argv: Sequence[str] | None = None) -> None:
    print_any_name()
    args = parse(sys.argv[1:] if argv is None else argv)
    try:
        args.run(args)
    except Exception as error:
        if (message := short_message(error)) is None:
            raise
        sys.stdout.flush()
        sys.exit(f"error: {message}")
