"""Outside tools themselves, each in the environment that `make test` sets up."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import time

import numpy as np
import pytest
import requests

from tests.datasets.test_layouts import make_bids
from tests.helpers import CT_AFFINE, TINY, command, contents, ct_phantom, free_port, run, save, shell, tool, voxels

pytestmark = pytest.mark.slow


@pytest.fixture
def label_server(ct_model, tmp_path):
    """The address of a MONAI Label server on loopback, with the CT model in its sample app for bundles."""
    python = tool("tools")
    port = free_port()
    app = shutil.copytree(python.parents[1] / "monailabel" / "sample-apps" / "monaibundle", tmp_path / "app")
    shutil.copytree(ct_model, app / "model" / "mine", ignore=shutil.ignore_patterns("training"))
    save(tmp_path / "studies" / "a.nii.gz", ct_phantom(9)[0][::-1].copy(), CT_AFFINE * [-1, 1, 1, 1])
    words = [python, "-m", "monailabel.main", "start_server", "--app", app, "--studies", tmp_path / "studies"]
    words += f"--host 127.0.0.1 --port {port} --conf models mine --conf zoo_source local --conf sam2 false".split()
    with open(tmp_path / "log", "w") as log, requests.Session() as session:
        session.trust_env = False
        server = subprocess.Popen(
            words,
            stdout=log,
            stderr=log,
            cwd=tmp_path,
            start_new_session=True,
            env=os.environ | {"HOME": str(tmp_path)},
        )
        try:
            for _ in range(600):
                assert server.poll() is None, (tmp_path / "log").read_text()[-3000:]
                try:
                    session.get(f"http://127.0.0.1:{port}/info/", timeout=120)
                    break
                except requests.ConnectionError:
                    time.sleep(0.5)
            yield session, f"http://127.0.0.1:{port}"
        finally:
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def test_the_monai_label_server_gives_the_labels_of_run(label_server, ct_model, tmp_path):
    session, address = label_server
    assert session.get(f"{address}/info/").json()["models"]["mine"]["labels"]["bone"] == 2035
    answer = session.post(f"{address}/infer/mine?image=a&output=image", timeout=120)
    assert answer.ok, (tmp_path / "log").read_text()[-3000:]
    (tmp_path / "answer.nii.gz").write_bytes(answer.content)
    expected = voxels(run(ct_model, "inference", tmp_path / "studies" / "a.nii.gz", tmp_path / "run") / "a_seg.nii.gz")
    assert np.array_equal(voxels(tmp_path / "answer.nii.gz"), expected)


def test_a_training_logs_to_mlflow_and_its_bundle_holds_nothing_of_that(dataset, tmp_path):
    words = command("onehot", "train", dataset, tmp_path / "out", tracking="mlflow", **TINY | {"epochs": 2})
    shell([tool("tools"), *words[1:]], cwd=tmp_path, env=os.environ | {"MLFLOW_DISABLE_TELEMETRY": "true"})
    with sqlite3.connect(tmp_path / "out" / "mlruns.db") as store:
        rows = store.execute("select key, step, value, run_uuid from metrics").fetchall()
    dice = {step: value for key, step, value, _ in rows if key == "val_mean_dice"}
    best = json.loads((tmp_path / "out" / "configs" / "metadata.json").read_text())["eval_metrics"]["mean_dice"]
    assert (sorted(dice), max(dice.values())) == ([1, 2], pytest.approx(best, abs=1e-5))
    assert sorted(step for key, step, *_ in rows if key == "train_loss") == [1, 2, 3, 4]
    assert len({row[3] for row in rows}) == 1
    for content in contents(tmp_path / "out" / "configs").values():
        assert not any(word.encode() in content for word in ("MLFlow", "tracking", str(tmp_path)))


def test_the_bids_validator_accepts_a_derivative(ct_model, tmp_path):
    out = run(
        ct_model,
        "inference",
        make_bids(tmp_path / "raw"),
        tmp_path / "out",
        volumes=True,
        overlay=True,
        confidence=True,
        probabilities=17,
    )
    env = os.environ | {"PATH": f"{tool('tools').parent}:{os.environ['PATH']}", "DENO_NO_UPDATE_CHECK": "1"}
    assert "sub-0" not in shell([tool("tools", "bids-validator-deno"), out, "--ignoreWarnings"], env=env)
