"""Every Python that a test starts runs this first, as conftest.py puts its folder on the path."""

import gc

gc.set_threshold(200_000)  # at the default, a quarter of MONAI's import goes into looking for garbage
