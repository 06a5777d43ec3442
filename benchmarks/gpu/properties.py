"""The property tests on the card: each kernel, loss and decoder, `lean`, the inferer and the augmentation."""

import torch

from benchmarks.gpu.bench import Bench
from tests.kernels import on_device, properties
from tests.kernels.tf32 import tf32
from tests.training import replayed

_KERNELS = [properties.softmax, properties.argmax, properties.bits, properties.paths, properties.descent]
_LAYERS = [properties.norm, properties.slab_layers]
_SMALL_SEED = 1  # its problems have few voxels, so Triton's interpreter gets through them


def run(bench: Bench) -> None:
    seeds = [_SMALL_SEED] if bench.is_rehearsal else properties.SEEDS
    for check in _KERNELS + _LAYERS[: 1 if bench.is_rehearsal else None]:
        name = f"kernel {check.__name__}"
        with bench.attempt(name), bench.triton_kernels(), torch.device(bench.device), tf32(bench.device, False):
            bench.note(name, seconds=bench.seconds(lambda check=check: list(map(check, seeds))))
    for name, check in list(replayed.CHECKS.items())[: 1 if bench.is_rehearsal else None]:
        with bench.attempt(f"replayed {name}"):
            bench.note(f"replayed {name}", largest_error=check(bench.device))
    for precision in on_device.PRECISIONS:
        for check in on_device.CHECKS:
            name = f"{check.__name__} in {precision}"
            with bench.attempt(name), bench.triton_kernels():
                bench.note(name, largest_error=check(bench.device, precision))
