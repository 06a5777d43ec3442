"""What every part works with: the device, a clock, and the file of its figures. As a program, it runs one part."""

import gc
import importlib
import json
import platform
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import triton

from compactseg.datasets.phantoms import write_phantoms
from compactseg.files import json_text, write_text
from compactseg.kernels.choice import forced
from compactseg.kernels.cuda import Cuda
from compactseg.kernels.devices import checked_device


class Bench:
    """One part's device and figures. On a CPU it is a rehearsal, whose sizes are tiny and whose times mean nothing."""

    def __init__(self, device: str, file: Path, scratch: Path, data: Path | None) -> None:
        self.device = checked_device(device)
        self.is_rehearsal = self.device.type == "cpu"
        self.file = file
        self.scratch = scratch
        self.given_data = data
        self.failures: list[str] = []
        self.figures: dict[str, Any] = {
            "card": f"none: a rehearsal on {platform.machine()}" if self.is_rehearsal else torch.cuda.get_device_name(),
            "torch": torch.__version__,
            "triton": triton.__version__,
        }

    def data(self) -> Path:
        """A data set in nnU-Net's layout, with test cases."""
        if self.given_data is None:
            write_phantoms(self.scratch / "phantoms", 2 if self.is_rehearsal else 10)
        return self.given_data or self.scratch / "phantoms"

    def note(self, name: str, **figures: Any) -> None:
        """Show and store some figures at once."""
        self.figures[name] = figures
        print(f"{name}: {json.dumps(figures)}")
        write_text(self.file, json_text(self.figures))

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """A block that fails is noted, and the part goes on."""
        try:
            yield
        except Exception as error:
            traceback.print_exc()
            self.failures.append(name)
            self.note(name, failed=f"{type(error).__name__}: {error}"[:500])

    def triton_kernels(self) -> Any:
        """Inside the block the Triton kernels run, whatever their trial says."""
        return forced(Cuda())

    def compiler(self) -> Any:
        """A rehearsal traces the graphs too, and spares itself the minutes of compiling them."""
        return torch.compiler.set_stance(force_backend="aot_eager" if self.is_rehearsal else None)

    def wait(self) -> None:
        if not self.is_rehearsal:
            torch.cuda.synchronize()

    def seconds(self, work: Callable[[], object]) -> float:
        self.wait()
        start = time.perf_counter()
        work()
        self.wait()
        return time.perf_counter() - start

    def measure(self, work: Callable[[], object], repeats: int = 10) -> dict[str, float]:
        """The first call's time, the median of the later ones, and their peak above what was held before.

        That is the peak of the tensors, and of all that torch took from the card for them.
        """
        first = self.seconds(work)
        if self.is_rehearsal:
            return {"first_seconds": first, "seconds": first, "mib": 0.0}
        gc.collect()
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
        allocated = torch.cuda.memory_allocated()
        reserved = torch.cuda.memory_reserved()
        work()  # a step is recorded now, and its replays allocate nothing
        return {
            "first_seconds": first,
            "seconds": statistics.median(self.seconds(work) for _ in range(repeats)),
            "mib": (torch.cuda.max_memory_allocated() - allocated) / 2**20,
            "reserved_mib": (torch.cuda.max_memory_reserved() - reserved) / 2**20,
        }


def main(part: str, device: str, figures: str, scratch: str, data: str | None = None) -> None:
    bench = Bench(device, Path(figures, f"{part}.json"), Path(scratch), Path(data) if data else None)
    with bench.attempt(part):
        importlib.import_module(f"benchmarks.gpu.{part}").run(bench)
    sys.exit(f"These failed: {', '.join(bench.failures)}" if bench.failures else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
