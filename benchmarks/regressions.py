"""Our side of each benchmark, in the working tree and in another commit: `make bench ONLY=regressions AGAINST=COMMIT`.

Each version runs its own benchmarks' code. The two take turns, as a shared machine's speed drifts.
"""

import functools
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import growth, trainings
from benchmarks.memory_estimates import two_brains
from benchmarks.meter import WARM, fresh
from benchmarks.other_losses import PAIRS
from benchmarks.reading import saved_scans
from benchmarks.trainings import SCAN, segmenting, whole_command
from benchmarks.whole_body import CT, with_weights
from tests.helpers import HEAD, ROOT, SHARED, shell, voxels


class Round(NamedTuple):
    seconds: float
    memory: float  # of the whole process
    answer: object = None  # a label map that the work has written takes its place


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


def _work(function, *arguments, **options):
    """A function from the code's folder and an empty one to a `Round`. An argument that is a function gets both too."""

    def work(code, out):
        values = [each(code, out) if callable(each) else each for each in arguments]
        return function(code, out, *values, **options)

    return work


def _input(make, *arguments, **options):
    """An argument that is made when a work first needs it, as some take minutes."""
    made = functools.cache(lambda: make(*arguments, **options))
    return lambda code, out: made()


def _empty_folder(code, out):
    return str(out)


def _brain_model(code, out):
    return str(code / "bundles" / "brain_parcellation")


def _side(code, out, name, *arguments, **options):
    result = fresh(name, *arguments, code=code, **options)
    return Round(result["seconds"], result["process_mib"], result["answer"])


def _training(code, out, data, steps, figure, **options):
    result = trainings.timed(code, data, out / "run", steps, **options)
    return Round(result[figure], result["gib"])


def _table_steps(code, out, data, options):
    result = trainings.table_steps(code, data, out / "run", options)
    return Round(result["step"], result["gib"])


def _process(code, out, classes):
    stages = growth.train_and_segment(classes, code, out / "run").values()
    return Round(sum(each["seconds"] for each in stages), max(each["process_mib"] for each in stages))


def _data_wait(code, out, data):
    """A share of the step stands for the seconds."""
    return Round(fresh("files.data_wait", str(data), str(out / "run"), code=code), np.nan)


def _heads(code, out, scans, model, *more):
    return Round(*whole_command([*segmenting(scans, model, out), *more], code))


def _help(code, out):
    return Round(*whole_command(trainings.HELP, code))


def _ct(code, out, python, env):
    return Round(*whole_command(segmenting(CT, "totalsegmentator:fast", out, python), code, env))


def _losses():
    for classes, size in ((108, 96), (1000, 64)):
        yield f"`loss`, {classes} classes", _work(_side, "losses.loss", "compactseg", classes, size, True, 12)
    for name in PAIRS:
        yield f"`other_losses`, {name}", _work(_side, "other_losses.side", name, False)
    for name in ("learned_code", "adjacency_tree", "binary", "hamming"):
        yield f"`encodings`, {name}", _work(_side, "losses.encoding", name, 1000)


def _trainings(args):
    for classes, data in trainings.one_brain(args.scratch):
        yield f"`fast_step`, {classes} classes", _work(_training, data, 60, "step", **trainings.FAST)
    for classes, name, data, options in trainings.table_trainings(args.scratch):
        yield f"`costs`, {name}, {classes} classes", _work(_table_steps, data, options)
    for side in ("streamed", "dense", "binary"):
        yield f"`step`, {side}", _work(_side, "steps.step", side)
    for way in ("keep", "recompute"):
        yield f"`paper_step`, {way}", _work(_side, "paper_step.side", way)
    step = _work(_side, "foreign.train_step", "compactseg", 1045, 64, _empty_folder, python=args.peer_python)
    yield "`nnunet_trainer`", step
    for classes in growth.CLASS_COUNTS:
        yield f"`process`, {classes} classes", _work(_process, classes)
    yield "`data_wait`", _work(_data_wait, two_brains(args.scratch))
    yield "`assignment`", _work(_side, "steps.assignment", "auto", 145)
    cts = _input(trainings.make_cts, args.scratch / "cts", args.cases)
    yield f"`preparation`, {args.cases} CTs", _work(_training, cts, 0, "first_step", **trainings.TINY_NETWORK)


def _segmentations(args, earlier):
    python = args.peer_python
    yield "`head_time`", _work(_heads, HEAD, _brain_model)
    yield "`head_time`, both with the earlier model", _work(_heads, HEAD, _brain_model(earlier, None))
    folder = trainings.folder_with_head(args.scratch / "head")
    for name, more in trainings.EXTRAS.items():
        yield f"`extras`, {name}", _work(_heads, folder, _brain_model, *more)
    for name in ("the brain model's", "nnU-Net's"):
        yield f"`forward`, {name}", _work(_side, "forward.side", name, "compactseg", "", env=WARM)
    for spacing in (1, 2):
        yield f"`brain`, {spacing} mm", _work(_side, "files.compactseg", _brain_model, spacing, [SCAN], _empty_folder)
    for name, scans in growth.scaling_jobs(args.scratch).items():
        yield f"`scaling`, {name}", _work(_side, "files.compactseg", _brain_model, 2, scans, _empty_folder)
    model = _input(fresh, "foreign.results_folder", str(args.scratch / "nnunet"), 1.25, python=python)
    yield "`nnunet_model`", _work(_side, "foreign.predict", "compactseg", model, SCAN, _empty_folder, python=python)
    yield "`totalsegmentator`", _work(_ct, python, _input(with_weights, args))
    yield "`body`", _work(_side, "foreign.whole_body", _empty_folder)


def _works(args, earlier):
    """Each work with its name."""
    yield from _losses()
    yield from _trainings(args)
    yield from _segmentations(args, earlier)
    for name, path in saved_scans(args.scratch).items():
        yield f"`reading`, {name}", _work(_side, "reading.read", str(path))
    yield "`help_time`", _help


def _round(work, code):
    with tempfile.TemporaryDirectory() as out:
        result = work(code, Path(out))
        labels = next(Path(out).glob("*_seg.nii.gz"), None)
        return result._replace(answer=voxels(labels)) if labels else result


def _rounds(work, versions, count):
    """Each version's rounds."""
    results = {code: [] for code in versions}
    for number in range(count):
        for code in versions[:: (-1) ** number]:
            results[code].append(_round(work, code))
    return results.values()


def _agreement(now, then):
    """The share of the values that are the same. Fractions may differ by a thousandth."""
    if now is None:
        return ""
    is_same = np.isclose(now, then, rtol=1e-3) if np.asarray(now).dtype.kind == "f" else np.asarray(now) == then
    return f"{np.mean(is_same):.3%}"


def _cells(now, then):
    seconds = np.array([[each.seconds for each in rounds] for rounds in (now, then)])
    least = seconds.min(1)
    memory = np.median([[each.memory for each in rounds] for rounds in (now, then)], 1)
    return [
        *(f"{each:.3f}" for each in least),
        f"{least[0] / least[1]:.2f}",
        " ".join(f"{ratio:.2f}" for ratio in np.sort(seconds[0] / seconds[1])),
        f"{memory[0] / memory[1]:.2f}",
        _agreement(now[0].answer, then[0].answer),
    ]


def regressions(args):
    earlier = built(args.against, args.scratch)
    print(f"\n### Against {args.against}: the least seconds of {args.rounds} rounds, and the median memory\n")
    print("| work | now | then | ratio | each round's ratio | ratio of memory | same answer |")
    print("|---" * 7 + "|")
    for name, work in _works(args, earlier):
        if re.search(args.works, name):
            print(f"| {name} | {' | '.join(_cells(*_rounds(work, [ROOT, earlier], args.rounds)))} |", flush=True)
