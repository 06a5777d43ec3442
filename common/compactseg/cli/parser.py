"""The command's arguments. Nothing here imports torch, so that help and usage errors come at once."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any

from compactseg.files import long_path
from compactseg.options.declaration import OptionGroup
from compactseg.options.device import DeviceOptions
from compactseg.options.inference import EvaluationOptions, LabelMapScoreOptions, ModelOptions, OutputOptions
from compactseg.options.training import TrainingOptions
from compactseg.version import __version__

_TRAINING = [type(group) for group in TrainingOptions().groups]
_BUNDLE = "an encoding's name or a bundle's folder; default: onehot"
_MODEL = "brain (the default), schaefer, a bundle, several as A,B,C, nnU-Net's results, or totalsegmentator:TASK"
_SCORED = "the structures to score: a label table, or ids such as 4,11,23"
_OVERRIDES = "Any entry of the bundle's config can be set too, as in --loss#batch true."
_MODEL_OVERRIDES = "Any entry of the bundle's config can be set too, as in --inferer#roi_size 64."


class Command(argparse.ArgumentParser):
    """A command whose options come from their declarations."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)
        self.switches: set[str] = set()
        self.flags = {"--help"}
        self.options: list[str] = []  # the names of those that are declared

    def add(self, name: str, **keywords: Any) -> None:
        self.flags.add(name)
        self.add_argument(name, **keywords)

    def add_output_dir(self, default: str) -> None:
        self.add(
            "--output_dir", type=long_path, default=Path(default), help=f"default: {default or 'the working folder'}"
        )

    def add_options(self, *groups: type[OptionGroup], without: Collection[str] = ()) -> None:
        for group in groups:
            section = self.add_argument_group(description=group.__doc__)
            for each in group.declarations():
                if each.name in without:
                    continue
                flag = f"--{each.name}"
                self.flags.add(flag)
                self.options.append(each.name)
                default = "" if each.default is None or each.default is False else f"; default: {each.default}"
                keywords: dict[str, Any] = {"metavar": "VALUE"}
                if each.is_switch:
                    self.switches.add(flag)
                    keywords = {"nargs": "?", "metavar": "true|false"}
                section.add_argument(
                    flag, default=argparse.SUPPRESS, help=each.help.replace("%", "%%") + default, **keywords
                )


def make_parser() -> tuple[argparse.ArgumentParser, dict[str, Command]]:
    """The parser, and each of its commands by name. One with an epilog passes other options on to a config."""
    parser = argparse.ArgumentParser(
        prog="compactseg", description="3D segmentation with very many classes.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=Command)

    def add_command(name: str, text: str, epilog: str | None = None) -> Command:
        return choices.add_parser(name, help=text, description=text, epilog=epilog)

    command = add_command("train", "train a bundle on a data set, or resume that", _OVERRIDES)
    command.add("data", type=long_path, help="the data set")
    command.add("output", type=long_path, help="the folder that becomes the trained bundle")
    command.add("--bundle", default="onehot", help=_BUNDLE)
    command.add_options(*_TRAINING)

    command = add_command("segment", "segment scans, or folders of scans", _MODEL_OVERRIDES)
    command.add("scans", type=long_path, nargs="+", metavar="SCAN", help="a scan, or a folder of scans")
    command.add("--model", help=_MODEL)
    command.add_output_dir("")
    command.add_options(OutputOptions, ModelOptions)

    command = add_command("evaluate", "segment a data set's labelled cases, and score them", _MODEL_OVERRIDES)
    command.add("data", type=long_path, help="the data set")
    command.add("--model", help="a trained bundle, brain or schaefer; default: brain")
    command.add_output_dir("scores")
    command.add_options(
        EvaluationOptions,
        OutputOptions,
        ModelOptions,
        without=("format", "report", "participant_columns", "level", "checkpoint"),
    )

    command = add_command("score", "score label maps against references")
    command.add("predictions", type=long_path, help="a label map or a folder of them")
    command.add("references", type=long_path, help="a label map, a folder of them, or a data set")
    command.add_output_dir("scores")
    command.add_options(LabelMapScoreOptions)

    command = add_command("check", "list all the faults of a data set, and print its plan")
    command.add("data", type=long_path, help="the data set")
    command.add_options(*_TRAINING)

    command = add_command("crossvalidate", "train every fold, and score each case once", _OVERRIDES)
    command.add("data", type=long_path, help="the data set")
    command.add("--bundle", default="onehot", help=_BUNDLE)
    command.add_output_dir("folds")
    command.add("--scored_labels", help=_SCORED)
    command.add_options(*_TRAINING)

    command = add_command("compare", "train and score several bundles on one split, seed and budget", _OVERRIDES)
    command.add("data", type=long_path, help="the data set")
    command.add(
        "--bundles", nargs="+", metavar="NAME", help="encodings' names or bundles' folders; default: all encodings"
    )
    command.add_output_dir("comparison")
    command.add("--cases", choices=("auto", "test", "validation"), default="auto", help="auto: test cases if any")
    command.add("--scored_labels", help=_SCORED)
    command.add_options(*_TRAINING)

    command = add_command("export", "write a trained bundle's network as TorchScript or ONNX, into its models/")
    command.add("bundle", type=long_path)
    command.add("--format", choices=("torchscript", "onnx"), default="torchscript")

    command = add_command("pack", "check a bundle, and zip it for sharing")
    command.add("bundle", type=long_path)
    command.add_output_dir("")
    command.add("--name", help="default: the name of the bundle's folder")

    command = add_command("upgrade", "bring a bundle or an interrupted training to this release's format, in place")
    command.add("folder", type=long_path)

    command = add_command("overlay", "write a config that makes a Model Zoo bundle's own training flat in memory")
    command.add("bundle", type=long_path)

    command = add_command("bundles", "write the untrained bundles")
    command.add("folder", type=long_path)
    command.add("--force", action="store_true", help="replace files that differ, and keep them as .kept1")

    add_command("trainers", "print the folder for nnUNet_extTrainer")

    command = add_command("plan_nnunet", "plan one of nnU-Net's data sets for the streamed trainers")
    command.add("dataset", help="its id or name")
    command.add("--memory", default="8", help="nnU-Net's budget in GiB; default: 8")

    command = add_command("doctor", "print the versions, the device and the kernels in use, and test them")
    command.add_options(DeviceOptions, without=("amp",))

    command = add_command("demo", "train and segment phantoms", _OVERRIDES)
    command.add("folder", type=long_path, nargs="?", default=Path("demo"), help="default: demo")
    command.add(
        "--brain", type=long_path, metavar="BUNDLE", help="end by parcellating the MNI152 template with this bundle"
    )
    command.add_options(*_TRAINING)

    for each in (parser, *choices.choices.values()):
        each.add_argument("--debug", action="store_true", help="show tracebacks, and other libraries' messages")
        each.add_argument("--quiet", action="store_true", help="show only warnings and errors")
    return parser, choices.choices
