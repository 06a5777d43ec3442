"""A short real training through the command, how busy it keeps the card, and its Dice on the test cases."""

import csv
import itertools
import json
import logging
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from benchmarks.gpu.bench import Bench
from compactseg.cli import main
from compactseg.training import progress

_TINY = "--preset fast --patch_size 16 --filters 4,4,4 --spacing 6 --epochs 1 --iterations_per_epoch 2"
_SHORT = "--epochs 5 --val_interval 5 --val_fraction 0"


@contextmanager
def _utilisation(bench: Bench) -> Iterator[dict[float, int]]:
    """After the block, it has how busy the card was every 100 ms, in percent, by the time."""
    samples: dict[float, int] = {}
    if bench.is_rehearsal:
        yield samples
        return
    query = ["--query-gpu=timestamp,utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=100"]
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(["nvidia-smi", f"--id={bench.device.index}", *query], stdout=log) as monitor:
            try:
                yield samples
            finally:
                monitor.terminate()
        log.seek(0)
        for moment, percent in csv.reader(log):
            samples[datetime.strptime(moment, "%Y/%m/%d %H:%M:%S.%f").timestamp()] = int(percent)


@contextmanager
def _ends_of_epochs() -> Iterator[list[float]]:
    times: list[float] = []
    noting = logging.Handler()
    noting.emit = lambda record: times.append(record.created) if record.msg.startswith("Epoch") else None
    progress.logger.addHandler(noting)
    try:
        yield times
    finally:
        progress.logger.removeHandler(noting)


def run(bench: Bench) -> None:
    data = bench.data()
    options = ["--device", str(bench.device), *(_TINY if bench.is_rehearsal else _SHORT).split()]
    with _utilisation(bench) as busy, _ends_of_epochs() as ends:
        seconds = bench.seconds(lambda: main(["train", str(data), str(bench.scratch / "trained"), *options]))
    later = [percent for moment, percent in busy.items() if ends[0] < moment <= ends[-1]]
    bench.note(
        "training",
        data=data.name,
        seconds=seconds,
        seconds_of_later_epochs=[after - before for before, after in itertools.pairwise(ends)],
        percent_busy_in_those=statistics.mean(later) if later else None,
        percent_busy_in_all=statistics.mean(busy.values()) if busy else None,
    )
    results = bench.scratch / "results"
    model = ["--model", str(bench.scratch / "trained"), "--device", str(bench.device)]
    main(["segment", str(data / "imagesTs"), "--output_dir", str(results), *model])
    main(["score", str(results), str(data), "--output_dir", str(bench.scratch / "scores")])
    bench.note("test cases", dice=json.loads((bench.scratch / "scores" / "scores.json").read_text())["mean_dice"])
