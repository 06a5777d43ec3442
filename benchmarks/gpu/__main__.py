"""Runs each part in a process of its own, so that one that fails or hangs doesn't stop the others.

This module needs only Python's own library, as the others may first have to come out of their wheels.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The seconds that each part may take on a card. Together they stay under ten minutes.
PARTS = {"properties": 105, "loss": 195, "step": 120, "profile": 25, "training": 100, "segmenting": 50}
_REHEARSAL_SECONDS = 600


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make gpu", description="Test and time compactseg on a GPU.")
    parser.add_argument("only", nargs="*", help=f"some of: {', '.join(PARTS)}")
    parser.add_argument("--device", default="cuda", help="cpu rehearses every part at tiny sizes")
    parser.add_argument("--wheels", type=Path, help="a folder of wheels, for the libraries that this Python lacks")
    parser.add_argument("--data", type=Path, help="a data set with test cases; by default phantoms")
    parser.add_argument("--figures", type=Path, default=Path("gpu_figures"), help="gets a JSON file for each part")
    parser.add_argument("--patience", type=float, default=1, help="multiplies each part's time limit")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; the parts are {', '.join(PARTS)}")
    return arguments


def _environment(arguments: argparse.Namespace, scratch: Path) -> dict[str, str]:
    for wheel in arguments.wheels.glob("*.whl") if arguments.wheels else ():
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(scratch / "libraries")
    paths = [ROOT / "common", ROOT, *sys.path, scratch / "libraries"]  # what is installed comes before the wheels
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
        "PYTHONUNBUFFERED": "1",
        "TRITON_INTERPRET": str(int(arguments.device == "cpu")),
        "XDG_CACHE_HOME": str(scratch / "cache"),
    }


def _outcome(part: str, arguments: argparse.Namespace, scratch: Path, environment: dict[str, str]) -> str:
    words = [part, arguments.device, arguments.figures, scratch, *filter(None, [arguments.data])]
    limit = arguments.patience * (_REHEARSAL_SECONDS if arguments.device == "cpu" else PARTS[part])
    try:
        done = subprocess.run([sys.executable, "-m", "benchmarks.gpu.bench", *words], env=environment, timeout=limit)
    except subprocess.TimeoutExpired:
        return "ran out of time"
    return "failed" if done.returncode else "passed"


def main() -> None:
    arguments = _parse()
    lines = []
    outcomes = set()
    with tempfile.TemporaryDirectory() as scratch:
        environment = _environment(arguments, Path(scratch))
        for part in arguments.only or PARTS:
            print(f"\n### {part}", flush=True)
            start = time.monotonic()
            outcome = _outcome(part, arguments, Path(scratch), environment)
            outcomes.add(outcome)
            lines.append(f"{part}: {outcome} in {time.monotonic() - start:.0f} s")
    print("", *lines, f"The figures are in {arguments.figures}.", sep="\n")
    sys.exit(outcomes != {"passed"})


if __name__ == "__main__":
    main()
