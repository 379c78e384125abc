import pytest

from quatjax import io

SUFFIXES = {b"\x1f\x8b": ".gz", b"BZ": ".bz2"}


@pytest.fixture
def file(tmp_path):
    def write(content):
        """Compressed content gets the name that says so."""
        data = content.encode() if isinstance(content, str) else content
        path = tmp_path / f"data.txt{SUFFIXES.get(data[:2], '')}"
        path.write_bytes(data)
        return path

    return write


@pytest.fixture
def read(tmp_path):
    def read(text, reader=io.read_trajectory, **options):
        (tmp_path / "data.txt").write_text(text, "utf-8")
        return reader(tmp_path / "data.txt", **options)

    return read
