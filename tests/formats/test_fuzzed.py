import pytest

from tests.fuzzers import fuzz


@pytest.mark.parametrize(("name", "count"), [("headers", 600), ("tables", 2000)])
def test_a_changed_file_is_read_or_refused(name, count, tmp_path):
    assert {seed: fault for seed, fault in fuzz(name, tmp_path, range(count)) if fault} == {}
