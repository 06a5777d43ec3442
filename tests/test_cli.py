"""The command's arguments and its output."""

import json
import logging
import shutil
import sys
from pathlib import Path

import pytest

from compactseg import InputError
from compactseg.cli import main
from compactseg.cli.arguments import parse
from compactseg.cli.commands import COMMANDS
from compactseg.cli.parser import make_parser
from tests.helpers import BUNDLES, CT_AFFINE, TINY, ct_phantom, dice, flags, save, shell, voxels


def test_options_and_overrides_stand_anywhere():
    given = parse("--quiet compare --epochs 3 DATA --loss#batch true --bundles onehot binary --seed=1".split())
    assert (given.data, given.bundles, given.quiet) == (Path("DATA"), ["onehot", "binary"], True)
    assert given.given == {"epochs": "3", "loss#batch": True, "seed": "1"}
    assert parse("demo --epochs 1".split()).folder == Path("demo")


@pytest.mark.parametrize(
    ("words", "volumes"),
    [
        ("--volumes a.nii b.nii", "true"),
        ("a.nii --volumes b.nii", "true"),
        ("a.nii b.nii --volumes", "true"),
        ("--volumes true a.nii b.nii", "true"),
        ("a.nii --volumes False b.nii", "False"),
        ("--volumes=false -- a.nii b.nii", "false"),
    ],
)
def test_a_flag_without_a_value_takes_no_path(words, volumes):
    given = parse(["segment", *words.split()])
    assert given.scans == [Path("a.nii"), Path("b.nii")]
    assert given.given == {"volumes": volumes}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("pack BUNDLE --epochs 3", "unrecognized arguments: --epochs"),
        ("train DATA OUT --epoch 3", "--epoch is no option of compactseg train; did you mean --epochs?"),
        ("segment --volume a.nii b.nii", "did you mean --volumes?"),
        ("segment --volumes", "required: SCAN"),
        ("sgment a.nii", "invalid choice"),
    ],
)
def test_a_usage_error_names_its_cause(words, cause, capsys):
    with pytest.raises(SystemExit):
        parse(words.split())
    assert cause in capsys.readouterr().err


def test_an_id_of_a_bundles_own_config_is_no_usage_error(tmp_path):
    bundle = shutil.copytree(BUNDLES / "onehot", tmp_path / "mine")
    (bundle / "configs" / "train.json").write_text(json.dumps({"warm_up": 1}))
    assert parse(["train", "DATA", "OUT", "--bundle", str(bundle), "--warm_up", "3"]).given == {"warm_up": 3}


def test_every_command_has_its_function_and_its_help():
    _, commands = make_parser()
    assert list(commands) == list(COMMANDS)
    assert all("--debug" in command.format_help() for command in commands.values())


@pytest.mark.parametrize(
    ("words", "status"), [("--help", 0), ("train --help", 0), ("segment", 2), ("train DATA OUT --epochs 0", 1)]
)
def test_help_and_mistakes_come_before_torch_is_imported(words, status):
    said = shell([sys.executable, "-X", "importtime", "-m", "compactseg", *words.split()], status)
    imported = {line.split("|")[-1].strip() for line in said.splitlines() if line.startswith("import time")}
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "monai"}


def test_several_scans_are_one_study_and_equal_names_are_kept_apart(ct_model, tmp_path, capsys):
    paths = [save(tmp_path / f"sub-{n}" / "ct.nii.gz", ct_phantom(n)[0], CT_AFFINE) for n in (7, 8)]
    out = tmp_path / "out"
    words = ["segment", "--volumes", *map(str, [*paths, paths[0]]), "--model", str(ct_model), "--output_dir", str(out)]
    main(words)
    for n in (7, 8):
        assert dice(voxels(out / f"sub-{n}" / "ct_seg.nii.gz"), ct_phantom(n)[1]) > 0.7
        assert (out / f"sub-{n}" / "ct_volumes.csv").exists()
    assert [row.split(",")[0] for row in (out / "volumes.csv").read_text().splitlines()[1:]] == ["sub-7/ct", "sub-8/ct"]
    main([*words, str(out / "sub-7" / "ct_seg.nii.gz")])
    said = capsys.readouterr()
    assert "2 scan(s) had a current result" in said.out
    assert "ct_seg.nii.gz: this is a result" in said.err


def test_a_missing_scan_among_several_is_refused_before_any_work(ct_model, tmp_path):
    scan = save(tmp_path / "a.nii.gz", ct_phantom(7)[0], CT_AFFINE)
    with pytest.raises(SystemExit, match="b.nii.gz: no such file"):
        main(["segment", str(scan), "b.nii.gz", "--model", str(ct_model), "--output_dir", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


def test_quiet_leaves_only_the_warnings_and_no_bar_reaches_a_log(dataset, tmp_path, capsys):
    main(["train", str(dataset), str(tmp_path / "quiet"), "--quiet", *flags(TINY | {"val_fraction": 0})])
    said = capsys.readouterr()
    assert said.out == ""
    assert said.err.splitlines() == [
        "warning: no case is held out for validation, so the last weights count as the best"
    ]
    main(["train", str(dataset), str(tmp_path / "usual"), *flags(TINY)])
    said = capsys.readouterr()
    assert said.out.startswith("Training onehot:")
    assert "Epoch 1/1" in said.out
    assert said.err == ""
    assert not logging.getLogger("compactseg").handlers


def test_debug_shows_the_traceback_of_a_mistake(tmp_path):
    with pytest.raises(SystemExit, match="error: nowhere: no such"):
        main(["train", "nowhere", str(tmp_path)])
    with pytest.raises(InputError, match="nowhere: no such"):
        main(["train", "nowhere", str(tmp_path), "--debug"])


@pytest.mark.slow
def test_monais_own_lines_stay_out_of_the_output(tmp_path):
    said = shell([sys.executable, "-m", "compactseg", "pack", BUNDLES / "onehot", "--output_dir", tmp_path])
    assert [line.split()[0] for line in said.splitlines()] == ["warning:", "Wrote"]
