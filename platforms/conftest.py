import zipfile

import pytest

from platforms.wheels import ROOT, SYSTEMS


def wheel_of(name):
    (wheel,) = ROOT.glob(f"dist/compactseg-*-{SYSTEMS[name].tag}.whl")
    return wheel


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """The content of a system's wheel."""

    def folder_of(name):
        folder = tmp_path_factory.mktemp(name)
        zipfile.ZipFile(wheel_of(name)).extractall(folder)
        return folder

    return folder_of
