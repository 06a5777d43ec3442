"""Seeded fuzzers of the parsers. Each changes a good file at random; reading it must work, or be an `InputError`.

`python -m tests.fuzzers headers --minutes 10` runs one for longer, under a cap of 2 GiB and 10 s an input.
"""

import argparse
import faulthandler
import gzip
import itertools
import random
import re
import resource
import shutil
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from pydicom import uid

from compactseg import InputError
from compactseg.datasets.reading import read_labels
from compactseg.datasets.walk import volumes_below
from compactseg.formats.nifti import label_image
from compactseg.formats.tables import read_label_table
from compactseg.formats.tissues import read_tissues
from compactseg.formats.volumes import open_volume, parts
from tests import dicom_files
from tests.files import save_dicom, save_itk
from tests.formats.test_headers import BY_HAND, OBLIQUE, VALUES, written

WORDS = [
    *b"0 1 -1 2 255 65536 4294967296 99999999999 1e400 1e-320 nan inf 0.5 none LIST LOCAL True %d %s".split(),
    *b"\" ' # , ; : := = | \\ ( ) [ ] { } &a *a ! < > &amp; null \\ud800 \xc2\xb2 \xff".split(),
    *(b"", b" ", b"\t", b"\n", b"\r", b"\0", b"9" * 5000, b" " * 3000, b"[" * 2000),
]
NUMBERS = [bytes(4), b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\xc0\x7f", b"\0\0\x80\x7f", b"\xff\x7f", b"\1\0"]
TABLES = {
    "a.csv": 'My labels\nid,name,r,g,b\n1,"left, eye",255,0,0\n# old\n2,ignore,0,9,0\n',
    "a.tsv": "index\tname\tcolor\n1\ta\t#ff0000\n20\tb\t#00ff00\n",
    "tissues.csv": "id,tissue,class,close_mm\n2,grey,,\n41,grey,2,1.5\n",
    "lut.txt": "# FreeSurfer\n0 Unknown 0 0 0 0\n17 Left-Hippocampus 220 216 20 0\n",
    "snap.label": '0 0 0 0 0 0 0 "Clear Label"\n1 255 0 0 1 1 1 "one"\n',
    "mricron.txt": "1 Precentral_L 2001\n2 Precentral_R 2002\n",
    "dataset.json": '{"labels": {"background": 0, "a": 1, "both": [1, 2], "ignore": 3}}',
    "records.json": '[{"id": 1, "name": "a", "color": [1, 2, 3]}, {"id": 2, "name": "b"}]',
    "niivue.json": '{"R": [0, 9], "G": [0, 9], "B": [0, 9], "I": [0, 4], "labels": ["air", "a"]}',
    "a.yaml": "labels:\n  1: &a one\n  2: {name: two, color: '#102030'}\nother: *a\n",
    "fsl.xml": '<?xml version="1.0"?><atlas><data><label index="1">a</label></data></atlas>',
}


def mutated(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 4])):
        at = chance.randrange(len(content) + 1)
        kind = chance.randrange(6)
        if kind == 0:
            content[at : at + 1] = chance.randbytes(1)
        elif kind == 1:
            number = chance.choice(NUMBERS)
            content[at : at + len(number)] = number
        elif kind == 2:
            content[at:at] = chance.choice([*WORDS, content[chance.randrange(at + 1) : at]])
        elif kind == 3:
            del content[at : at + chance.choice([1, 8, 40, 10**6])]
        elif words := list(re.finditer(rb"[\w.+-]+", content)):
            start, end = chance.choice(words).span()
            word = chance.choice(WORDS)
            content[start:end] = word if kind == 4 else word.ljust(end - start)[: end - start]
    return bytes(content)


def write_volumes(folder):
    """A folder for each kind of volume."""
    for number, files in enumerate(BY_HAND.values()):
        (folder / str(number)).mkdir()
        written(files, folder / str(number))
    for name in ("a.mha", "a.nrrd"):
        save_itk(folder / name / name, VALUES, OBLIQUE, [("one", 1), ("two", 2)])
    kinds = {"a.nii": nib.Nifti1Image, "b.nii": nib.Nifti2Image, "c.nii.gz": nib.Nifti1Image, "d.mgz": nib.MGHImage}
    for name, kind in (kinds | {"e.img": nib.Spm2AnalyzeImage, "f.img": nib.Nifti1Pair}).items():
        (folder / name).mkdir()
        nib.save(kind(VALUES, OBLIQUE), folder / name / name)
    scan = np.tile(VALUES, (4, 5, 1))[..., :3]
    for syntax in (None, uid.RLELossless, uid.JPEGLSLossless):
        dicom_files.save_series(folder / f"series {syntax}", scan, compression=syntax, RescaleSlope=2)
    save_dicom(folder / "jpeg 2000", scan, OBLIQUE, compressed=True)
    dicom_files.save_multi_frame(folder / "frames" / "a.dcm", VALUES)
    dicom_files.save_segmentation(folder / "seg" / "a.dcm", {"low": VALUES < 30, "high": VALUES > 60})
    shutil.make_archive(folder / "zip" / "a", "zip", folder / "series None")


def read_volumes(folder):
    for path in volumes_below(folder):
        parts(path)
        volume = open_volume(path)
        volume.read_image()
        label_image(np.zeros(volume.shape, np.uint8), volume)
        read_labels(path, None, None)


def write_tables(folder):
    for name, text in TABLES.items():
        (folder / name).mkdir()
        (folder / name / name).write_text(text)


def read_tables(folder):
    (path,) = folder.iterdir()
    (read_tissues if path.name == "tissues.csv" else read_label_table)(path)


FUZZERS = {"headers": (write_volumes, read_volumes), "tables": (write_tables, read_tables)}


def fuzz(name, folder, seeds):
    """Yields each seed with its fault, which is None unless the reader has one."""
    write, read = FUZZERS[name]
    write(folder)
    examples = [sorted(example.iterdir()) for example in sorted(folder.iterdir())]
    for seed in seeds:
        chance = random.Random(seed)
        files = chance.choice(examples)
        path = chance.choice([files[0], chance.choice(files)])
        good = path.read_bytes()
        is_packed = path.name.endswith((".gz", ".mgz"))
        path.write_bytes(gzip.compress(mutated(gzip.decompress(good), chance)) if is_packed else mutated(good, chance))
        fault = None
        try:
            with warnings.catch_warnings(action="ignore"):
                read(path.parent)
        except Exception as error:
            if not isinstance(error, InputError) or "memory" in str(error):
                fault = f"{path}\n{traceback.format_exc()}"
        yield seed, fault
        path.write_bytes(good)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=FUZZERS)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--first_seed", type=int, default=0)
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
    faulthandler.enable()
    end = time.monotonic() + 60 * arguments.minutes
    folder = Path(tempfile.mkdtemp())
    print(f"After a crash or a hang, its input is in {folder}", flush=True)
    faults = {}
    for seed, fault in fuzz(arguments.name, folder, itertools.count(arguments.first_seed)):
        faulthandler.dump_traceback_later(10, exit=True)
        if fault and faults.setdefault(tuple(re.findall(r'File ".*', fault)[-2:]), seed) == seed:
            print(f"Seed {seed}: {fault}", flush=True)
        if time.monotonic() > end:
            break
    faulthandler.cancel_dump_traceback_later()
    shutil.rmtree(folder)
    print(f"{seed + 1 - arguments.first_seed:,} inputs, {len(faults)} kinds of fault")
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
