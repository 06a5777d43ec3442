"""Time and memory of one piece of work, in a fresh process. Memory on a CPU is read from Linux's /proc."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from compactseg.training.usage import peak_memory
from compactseg.wiring import default_device

DEVICE = default_device()
# With these, glibc keeps all freed memory. That spares a dense peer most of its page faults.
WARM = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def resident():
    return 1024 * int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(work, repeats=1):
    """The least time of some repeats, the peak above what was held before, and whatever the work returns."""
    on_gpu = DEVICE.type == "cuda"
    times = []
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = torch.cuda.memory_allocated() if on_gpu else resident()
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        if on_gpu:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return {
        "seconds": min(times),
        "mib": (peak_memory(DEVICE) - before) / 2**20,
        "process_mib": peak_memory() / 2**20,
        "answer": answer,
    }


def fresh(side, *arguments, python=sys.executable, code=None, env=None):
    """Call `module.function` of this folder in a new process, and return its result. `code` picks the checkout."""
    module, function = side.split(".")
    program = f"import json, benchmarks.{module} as m; print('\\n' + json.dumps(m.{function}(*{list(arguments)!r})))"
    env = os.environ | (env or {}) | ({"PYTHONPATH": str(code / "common")} if code else {})
    done = subprocess.run([python, "-c", program], env=env, cwd=code, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{side}{arguments} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def _resident_in_session(session):
    """The bytes of all its processes, with each shared page counted once."""
    total = 0
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):
            if os.getsid(int(folder.name)) == session:
                total += 1024 * int(re.findall(r"Pss:\s*(\d+)", (folder / "smaps_rollup").read_text())[0])
    return total


def with_workers(words, env):
    """The seconds and the peak GiB of a command and its workers. The memory is sampled."""
    start = time.perf_counter()
    peak = 0
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            list(map(str, words)), env=os.environ | env, stdout=log, stderr=log, start_new_session=True
        )
        while process.poll() is None:
            peak = max(peak, _resident_in_session(process.pid))
            time.sleep(0.5)
        log.seek(0)
        if process.returncode:
            raise SystemExit(f"{words} failed:\n{log.read().decode()[-3000:]}")
    return {"seconds": time.perf_counter() - start, "gib": peak / 2**30}
