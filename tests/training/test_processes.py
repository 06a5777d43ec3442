import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import ROOT, TINY, command, make_dataset, run, shell, torchrun

pytestmark = pytest.mark.slow


def test_two_ranks_give_the_loss_and_gradients_of_the_joined_batch():
    said = shell(
        [sys.executable, *torchrun(), Path(__file__).with_name("two_ranks.py")],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    assert said.count("16 losses agree on 2 ranks") == 2


def test_two_ranks_train_like_one_process_and_validate_three_cases(tmp_path):
    data = make_dataset(tmp_path / "data", 6)
    options = TINY | {"preset": "nnunet", "iterations_per_epoch": 4, "val_fraction": 0.5, "amp": False, "device": "cpu"}
    two = tmp_path / "two"
    said = shell(command("learned_code", "train", data, two, torchrun(), batch_size=1, **options))
    assert said.count("3 for training, 3 for validation") == 1
    one = run("learned_code", "train", data, tmp_path / "one", batch_size=2, **options)
    torch.testing.assert_close(*(torch.load(each / "models" / "model.pt") for each in (one, two)), atol=1e-4, rtol=0)
    alone = run(two, "evaluate", data, tmp_path / "scores", cases="validation", amp=False) / "scores.json"
    together = json.loads((two / "configs" / "metadata.json").read_text())["eval_metrics"]["mean_dice"]
    assert len(json.loads(alone.read_text())["cases"]) == 3
    assert together == pytest.approx(json.loads(alone.read_text())["mean_dice"], abs=1e-6)


@pytest.mark.parametrize(("folder", "count"), [("imagesTr", 4), ("imagesTs", 1)])
def test_inference_is_split_across_ranks(trained, dataset, tmp_path, folder, count):
    options = {
        "device": "cpu",
        "finalize": ["$print('steps:' + str(@evaluator.state.iteration))", "$wiring.finalize()"],
    }
    said = shell(command(trained("onehot"), "inference", dataset / folder, tmp_path / "two", torchrun(), **options))
    one = run(trained("onehot"), "inference", dataset / folder, tmp_path / "one")
    assert said.count(f"steps:{-(-count // 2)}") == 2
    assert len(results := list(one.glob("*.nii.gz"))) == count
    assert all(path.read_bytes() == (tmp_path / "two" / path.name).read_bytes() for path in results)


def test_two_nodes_train_one_bundle_and_resume_after_one_is_killed(dataset, tmp_path):
    options = TINY | {"epochs": 3, "iterations_per_epoch": 15, "device": "cpu", "amp": False}

    def nodes():
        module, _, *address = torchrun()[1:]
        launchers = [["-m", module, "--nnodes=2", "--nproc_per_node=1", f"--node_rank={n}", *address] for n in (0, 1)]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
        words = [
            command("onehot", "train+multi_gpu_train", dataset, tmp_path / "two", each, **options) for each in launchers
        ]
        return [subprocess.Popen(each, **output) for each in words]

    first, second = nodes()
    assert any("Epoch 1/3" in line for line in first.stdout)
    workers = Path(f"/proc/{second.pid}/task/{second.pid}/children").read_text().split()
    for pid in (*workers, second.pid):
        os.kill(int(pid), signal.SIGKILL)
    for node in (first, second):
        node.communicate(timeout=300)
        assert node.returncode
    said = [node.communicate(timeout=300)[0] for node in nodes()]
    assert "Resuming after epoch" in said[0]
    assert "The trained bundle is" in said[0]
    one = run("onehot", "train", dataset, tmp_path / "one", batch_size=2, **options)
    scores = [
        json.loads((each / "configs" / "metadata.json").read_text())["eval_metrics"] for each in (one, tmp_path / "two")
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.1)
