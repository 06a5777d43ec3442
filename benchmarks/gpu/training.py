"""A short real training through the command, how busy it keeps the card, and its Dice on the test cases."""

import json
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.gpu.bench import Bench
from compactseg.cli import main

_TINY = "--preset fast --patch_size 16 --filters 4,4,4 --spacing 6 --epochs 1 --iterations_per_epoch 2"
_SHORT = "--epochs 2 --iterations_per_epoch 100 --val_fraction 0"


@contextmanager
def _utilisation(bench: Bench) -> Iterator[list[int]]:
    """After the block, the list holds how busy the card was, in percent, every 200 ms from its first work on."""
    samples: list[int] = []
    if bench.is_rehearsal:
        yield samples
        return
    query = ["--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=200"]
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(["nvidia-smi", f"--id={bench.device.index}", *query], stdout=log) as monitor:
            try:
                yield samples
            finally:
                monitor.terminate()
        log.seek(0)
        found = [int(line) for line in log.read().split()]
    samples += found[next((at for at, each in enumerate(found) if each), 0) :]


def run(bench: Bench) -> None:
    data = bench.data()
    options = ["--device", str(bench.device), *(_TINY if bench.is_rehearsal else _SHORT).split()]
    with _utilisation(bench) as busy:
        seconds = bench.seconds(lambda: main(["train", str(data), str(bench.scratch / "trained"), *options]))
    bench.note("training", data=data.name, seconds=seconds, percent_busy=statistics.mean(busy) if busy else None)
    results = bench.scratch / "results"
    model = ["--model", str(bench.scratch / "trained"), "--device", str(bench.device)]
    main(["segment", str(data / "imagesTs"), "--output_dir", str(results), *model])
    main(["score", str(results), str(data), "--output_dir", str(bench.scratch / "scores")])
    bench.note("test cases", dice=json.loads((bench.scratch / "scores" / "scores.json").read_text())["mean_dice"])
