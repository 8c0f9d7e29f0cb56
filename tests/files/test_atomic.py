import os

import pytest

import jaxstoch as js
from jaxstoch.files.atomic import write_whole


def test_it_replaces_the_file_with_normal_permissions(tmp_path):
    (tmp_path / "plain").write_bytes(b"")
    for data in (b"old", b"new"):
        write_whole(tmp_path / "out", data)
    assert (tmp_path / "out").read_bytes() == b"new"
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_whole(tmp_path / "out", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(js.JaxstochError, match="No space left"):
        write_whole(tmp_path / "out", b"new")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("out", b"old")]
