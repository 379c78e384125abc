import pytest

from quatjax import io


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(tmp_path):
    def read(text, reader=io.read_trajectory, **options):
        (tmp_path / "data.txt").write_text(text, "utf-8")
        return reader(tmp_path / "data.txt", **options)

    return read
