"""Our side of each benchmark, in the working tree and in another commit: `make bench ONLY=regressions AGAINST=COMMIT`.

Each version runs its own benchmarks' code. The two take turns, as a shared machine's speed drifts.
"""

import functools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.meter import WARM, fresh
from benchmarks.other_losses import PAIRS
from benchmarks.reading import saved_scans
from benchmarks.trainings import SCAN, TINY_NETWORK, make_cts, one_brain, segmenting, timed, whole_command
from benchmarks.whole_body import CT, with_weights
from tests.helpers import HEAD, ROOT, SHARED, shell


def built(commit, parent):
    """A folder with a commit's files, and its kernels compiled."""
    folder = parent / commit
    folder.mkdir()
    (parent / "shared").symlink_to(SHARED.parent)
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    (folder / "tests" / "__init__.py").touch()  # or an installed package of that name would come first
    shell([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder)
    return folder


def _side(name, *arguments, **options):
    """An argument that is a function gets the code's folder and an empty one."""

    def work(code, out):
        values = [str(each(code, out)) if callable(each) else each for each in arguments]
        result = fresh(name, *values, code=code, **options)
        return result["seconds"], result["process_mib"]

    return work


def _empty_folder(code, out):
    return out


def _brain_model(code, out):
    return code / "bundles" / "brain_parcellation"


def _training(data, steps, figure, code, out, **options):
    result = timed(code, data, out / "run", steps, **options)
    return result[figure], result["gib"]


def _head(code, out):
    return whole_command(segmenting(HEAD, _brain_model(code, out), out), code)


def _ct(python, env, code, out):
    return whole_command(segmenting(CT, "totalsegmentator:fast", out, python), code, env)


def _works(args):
    """Each work's name, and a function that gives its seconds and its process's memory."""
    python = args.peer_python
    for classes, size in ((108, 96), (1000, 64)):
        yield f"`loss`, {classes} classes", _side("losses.loss", "compactseg", classes, size, True, 12)
    for name in PAIRS:
        yield f"`other_losses`, {name}", _side("other_losses.side", name, False)
    for name in ("learned_code", "adjacency_tree", "binary", "hamming"):
        yield f"`encodings`, {name}", _side("losses.encoding", name, 1000)
    for classes, data in one_brain(args.scratch):
        step = functools.partial(_training, data, 60, "step", preset="fast", spacing=2.0, amp=False)
        yield f"`fast_step`, {classes} classes", step
    yield "`head_time`", _head
    for side in ("streamed", "dense", "binary"):
        yield f"`step`, {side}", _side("steps.step", side)
    for way in ("keep", "recompute"):
        yield f"`paper_step`, {way}", _side("paper_step.side", way)
    for name in ("the brain model's", "nnU-Net's"):
        yield f"`forward`, {name}", _side("forward.side", name, "compactseg", "", env=WARM)
    for spacing in (1, 2):
        yield f"`brain`, {spacing} mm", _side("files.compactseg", _brain_model, spacing, [SCAN], _empty_folder)
    for name, path in saved_scans(args.scratch).items():
        yield f"`reading`, {name}", _side("reading.read", str(path))
    yield "`assignment`", _side("steps.assignment", "auto", 145)
    cts = make_cts(args.scratch / "cts", 2)
    yield "`preparation`, 2 CTs", functools.partial(_training, cts, 0, "first_step", **TINY_NETWORK)
    yield "`nnunet_trainer`", _side("foreign.train_step", "compactseg", 1045, 64, _empty_folder, python=python)
    model = fresh("foreign.results_folder", str(args.scratch / "nnunet"), 1.25, python=python)
    yield "`nnunet_model`", _side("foreign.predict", "compactseg", model, SCAN, _empty_folder, python=python)
    yield "`totalsegmentator`", functools.partial(_ct, python, with_weights(args))
    yield "`body`", _side("foreign.whole_body", _empty_folder)


def _rounds(work, versions, count):
    """For each version, the rounds' seconds and their memory."""
    results = {code: [] for code in versions}
    for number in range(count):
        for code in versions[:: (-1) ** number]:
            with tempfile.TemporaryDirectory() as out:
                results[code].append(work(code, Path(out)))
    return [np.transpose(each) for each in results.values()]


def regressions(args):
    versions = [ROOT, built(args.against, args.scratch)]
    print(f"\n### Against {args.against}: the least seconds of {args.rounds} rounds, and the median memory\n")
    print("| work | now | then | ratio | each round's ratio | ratio of memory |\n|---|---|---|---|---|---|")
    for name, work in _works(args):
        if re.search(args.works, name):
            (now, memory), (then, earlier_memory) = _rounds(work, versions, args.rounds)
            cells = [f"{min(now):.3f}", f"{min(then):.3f}", f"{min(now) / min(then):.2f}"]
            cells.append(" ".join(f"{ratio:.2f}" for ratio in np.sort(now / then)))
            cells.append(f"{np.median(memory) / np.median(earlier_memory):.2f}")
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
