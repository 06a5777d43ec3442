"""The command, with blocks so small that a phantom has many. `python -m` runs it, and SPARED blocks end the process."""

import itertools
import os
import sys

from compactseg.cli import main
from compactseg.formats import ome_zarr
from compactseg.imaging import lazy, lazy_padding
from compactseg.inference.large import blocks, job


def use_small_blocks(put=setattr, block=(32, 16, 24), chunk=8, side=16):
    put(job, "LARGE", 0)
    put(blocks, "WINDOWS_A_SIDE", 0)
    put(blocks, "LEAST_SIDE", side)
    for module in (lazy, lazy_padding):
        put(module, "BLOCK", block)
    for module in (blocks, ome_zarr):
        put(module, "CHUNK", chunk)


if __name__ == "__main__":
    use_small_blocks()
    whole = blocks.Blocks.labels
    begun = itertools.count()

    def labels(self, box, *rest):
        sys.stdout.write(f"rank {os.environ.get('RANK', 0)} takes {box}\n")
        sys.stdout.flush()
        dies = next(begun) == int(os.environ.get("SPARED", -1))
        for slab in whole(self, box, *rest):
            yield slab
            if dies:
                os._exit(9)

    blocks.Blocks.labels = labels
    main(sys.argv[1:])
