import pytest

from numpyro_simba.data import read_panel


@pytest.fixture
def save(tmp_path):
    def save(text, name="tests.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture
def read(save):
    """Read a source with the columns id, time and result. A string is the file's content."""

    def read(source, **options):
        source = save(source) if isinstance(source, str) else source
        columns = {"individual": "id", "time": "time", "value": "result"}
        return read_panel(source, **columns | options)

    return read
