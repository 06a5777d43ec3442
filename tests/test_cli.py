from pathlib import Path

import pytest

from compactseg.cli import parse


def test_training_options_are_passed_on_wherever_they_stand():
    args = parse("compare --epochs 3 DATA --loss#batch=true --bundles onehot binary --seed 1".split())
    assert (args.data, args.bundles) == (Path("DATA"), ["onehot", "binary"])
    assert args.overrides == ["--epochs=3", "--loss#batch=true", "--seed=1"]
    assert parse("demo --epochs 1".split()).folder == Path("demo")


def test_other_commands_refuse_unknown_options(capsys):
    with pytest.raises(SystemExit):
        parse("pack BUNDLE --epochs 3".split())
    assert "unrecognized arguments: --epochs" in capsys.readouterr().err
