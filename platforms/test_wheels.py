"""`make wheels_test`: what the wheels in dist/ say of themselves, what they link, and that they can be installed."""

import re
import sys

import lief
import pytest

from platforms.conftest import wheel_of
from platforms.wheels import ROOT, SYSTEMS
from setup import SOURCES, builds
from tests.helpers import shell

ENTRIES = {name for path in (ROOT / SOURCES).glob("*.c") for name in re.findall(r"ENTRY int (\w+)", path.read_text())}
# What every installation of that system has.
LINKED = {
    "linux": r"lib(c|m|pthread|dl)\.so\.\d",
    "arm": r"lib(c|m|pthread|dl)\.so\.\d",
    "windows": r"(?i)kernel32\.dll|api-ms-win-crt-.*",
    "macos": r"/usr/lib/libSystem\.B\.dylib|@rpath/_base\.abi3\.so",
}
RESOLVED_FOR = {
    "linux": "x86_64-manylinux_2_28",
    "arm": "aarch64-manylinux_2_28",
    "windows": "x86_64-pc-windows-msvc",
    "macos": "aarch64-apple-darwin",
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_wheel_has_its_tag_and_kernels_that_export_their_entries_and_need_only_the_system(name, unpacked):
    system = SYSTEMS[name]
    folder = unpacked(name)
    description = next(folder.glob("*.dist-info/WHEEL")).read_text()
    assert re.findall("Tag: (.*)", description) == [f"cp311-abi3-{system.tag}"]
    libraries = sorted(folder.glob("compactseg/kernels/_[!_]*"))
    assert [each.name for each in libraries] == sorted(f"_{each}{system.suffix}" for each in builds(system.machine))
    for binary in map(lief.parse, libraries):
        assert binary.abstract.header.architecture.name == {"aarch64": "ARM64", "x86_64": "X86_64"}[system.machine]
        assert {each.name.lstrip("_") for each in binary.exported_functions} - {
            "mh_dylib_header",
            "dso_handle",
        } == ENTRIES
        assert [each for each in binary.abstract.libraries if not re.fullmatch(LINKED[name], each)] == []
        if name == "macos":  # which on Arm loads only what is signed
            assert (binary.has_code_signature, list(binary.build_version.minos)) == (True, [11, 0, 0])
        elif name != "windows":
            needed = [each.name for file in binary.symbols_version_requirement for each in file.get_auxiliary_symbols()]
            assert max(int(each.split(".")[1]) for each in needed) <= 17


@pytest.mark.parametrize("python", ["3.11", "3.14"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_it_resolves_from_wheels_alone_and_without_the_heavy_libraries(name, python, monkeypatch):
    """uv resolves as pip would on that system. pip itself can only read the markers of the one that it runs on."""
    monkeypatch.setenv("MACOSX_DEPLOYMENT_TARGET", "14.0")  # the least that torch supports
    target = ["--python-platform", RESOLVED_FOR[name], "--python-version", python, "--only-binary", ":all:"]
    words = [sys.executable, "-m", "uv", "pip", "compile", "--system-certs", "--python", sys.executable, *target, "-"]
    found = set(re.findall(r"^([\w-]+)==", shell(words, input=f"{wheel_of(name)}[ome]"), re.MULTILINE))
    assert {"torch", "monai"} <= found
    assert not {"simpleitk", "tensorboard", "pygmtools"} & found
