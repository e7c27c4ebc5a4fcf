"""Atomic writes."""

import os

import pytest

from fecg_jax._runtime.files import atomic_write

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("name", ["result.csv", "é" * 127])
def test_two_writers_of_one_path_do_not_mix(tmp_path, name):
    path = tmp_path / name
    with atomic_write(path) as slow:
        slow.write(b"slow, ")
        slow.flush()
        with atomic_write(path) as quick:
            quick.write(b"the quick writer's text")
        assert path.read_bytes() == b"the quick writer's text"
        slow.write(b"whole")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"slow, whole", [path])


def test_neither_an_error_nor_an_abandoned_write_leaves_a_file(tmp_path):
    (tmp_path / ".a.0.partial").touch()
    os.utime(tmp_path / ".a.0.partial", (0, 0))
    with pytest.raises(KeyError), atomic_write(tmp_path / "a"):
        raise KeyError
    assert not list(tmp_path.iterdir())
