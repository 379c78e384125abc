import bz2
import contextlib
import dataclasses
import gzip
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quatjax import io
from quatjax.io import _text

from assertions import close
from files import COLMAP, EUROC, EUROC_HEADER, FORMS, G2O, KITTI, POSES, REDWOOD, TORO, TUM

damage = st.sampled_from(
    [b"", b"\n", b",", b";", b"#", b"e999", b"-", b"9" * 5000, b"e-99999999999999999999"]
)


@pytest.mark.parametrize(
    ("name", "data", "advice"),
    [
        ("run.txt", gzip.compress(TUM.encode()), "end its name in .gz or .bz2"),
        ("run", bz2.compress(TUM.encode()), "end its name in .gz or .bz2"),
        ("run.txt", TUM.encode("utf-16-le"), "save it with a byte-order mark"),
        ("run.txt", TUM.encode("utf-16-be"), "save it with a byte-order mark"),
        ("run.gz", gzip.compress(TUM.encode())[:-9], "ends in .gz, but it cannot be"),
        ("run.gz", TUM.encode(), "ends in .gz, but .*Not a gzipped file"),
        ("run.bz2", bz2.compress(TUM.encode())[:-9], "ends in .bz2, but it cannot be"),
        ("run.bz2", b"BZh9" + bytes(99), "ends in .bz2, but it cannot be"),
    ],
    ids=range(8),
)
@pytest.mark.parametrize(
    "read", [io.read_trajectory, io.read_g2o, io.read_bal, io.read_colmap]
)
def test_bytes_that_cannot_become_text_get_advice(read, name, data, advice, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(io.FormatError, match=rf"{name}:\d+: .*{advice}"):
        read(tmp_path / name)


def test_limits_hold_after_decompression(file, monkeypatch):
    with pytest.raises(io.FormatError, match="10,000,000 lines"):
        io.read_g2o(file(gzip.compress(b"\n" * (1 << 24), 1) * 100))
    with pytest.raises(io.FormatError, match="65,536 characters"):
        io.read_g2o(file(gzip.compress(b"1" * (1 << 24), 1) * 100))
    monkeypatch.setattr(_text, "MOST_BYTES", 1 << 21)
    for content in (b"# comment\n" * 300_000, gzip.compress(b"# comment\n" * 300_000)):
        with pytest.raises(io.FormatError, match="2 MiB"):
            io.read_trajectory(file(content))


def test_a_limit_is_found_before_anything_is_parsed(file, monkeypatch):
    """The broken second line is never reached."""
    monkeypatch.setattr(_text, "MOST_LINES", 500_000)
    content = b"1 1 900000\n0 0\n" + b"0 0 1.5 2.5\n" * 900_000
    for data in (content, gzip.compress(content, 1)):
        with pytest.raises(io.FormatError, match="500,000 lines"):
            io.read_bal(file(data))


@pytest.mark.filterwarnings("ignore:.*the g2o program needs ids")
def test_a_failed_write_leaves_the_old_file(file, monkeypatch):
    path = file(G2O)
    graph = io.read_g2o(path)
    with pytest.raises(ValueError, match="`poses` must be finite"):
        io.write_g2o(path, dataclasses.replace(graph, poses=graph.poses * np.nan))
    with pytest.raises(ValueError, match="need `times`"):
        io.write_trajectory(path, io.Trajectory(None, POSES))

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*data\.txt"):
        io.write_g2o(path, graph)
    assert path.read_text("utf-8") == G2O
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*only in g2o's order")
@settings(max_examples=600)
@given(
    st.sampled_from([G2O, TUM, EUROC_HEADER + EUROC, KITTI, COLMAP, TORO, REDWOOD]),
    st.sampled_from(list(FORMS)),
    st.lists(
        st.tuples(st.integers(0, 300), st.integers(0, 9), damage | st.binary(max_size=4)),
        max_size=4,
    ),
)
def test_mangled_files_raise_only_format_errors(file, text, form, edits):
    content = FORMS[form](text)
    for start, length, inserted in edits:
        content = content[:start] + inserted + content[start + length :]
    for read in (io.read_g2o, io.read_trajectory, io.read_colmap):
        with contextlib.suppress(io.FormatError):
            close(np.linalg.norm(read(file(content)).poses[:, :4], axis=1), 1, 1e-14)
