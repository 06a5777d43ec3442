"""A real training's stages, timed. It is a script of its own, so that it also runs on another commit's code."""

import json
import re
import statistics
import sys
import time
from pathlib import Path

STARTED = time.perf_counter()


class Enough(BaseException):
    pass


def main(bundle, data, output, steps, *options):
    import monai.bundle

    from compactseg import wiring
    from compactseg.kernels.devices import keep_freed_memory

    step = wiring.Trainer._iteration
    keep_freed_memory()  # as the command line does
    ready = time.perf_counter()
    moments = []

    def timed(*arguments):
        moments.append(time.perf_counter())
        if len(moments) > int(steps):
            raise Enough
        return step(*arguments)

    wiring.Trainer._iteration = timed
    paths = {"bundle_root": bundle, "dataset_dir": data, "output_dir": output}
    try:
        monai.bundle.run(config_file=f"{bundle}/configs/train.json", **paths, **json.loads(options[0]))
    except Enough:
        gaps = [later - earlier for earlier, later in zip(moments[2:], moments[3:], strict=False)]
        times = {"imports": ready - STARTED, "first_step": moments[0] - ready, "step": gaps and statistics.median(gaps)}
        peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        print("\n" + json.dumps(times | {"gib": int(peak) / 2**20}))


if __name__ == "__main__":
    main(*sys.argv[1:])
