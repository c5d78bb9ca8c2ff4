import pytest

from rtencoder.files.table import Reading, Table


@pytest.fixture
def opened(tmp_path):
    """Read a file, or write one first: its table, its values, and all that was said."""

    def read(content, name="data", **reading):
        path, notes = tmp_path / name, []
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            path = content
        table = Table(path, Reading(**reading), 1, say=notes.append)
        return table, table.read(finite=True)[:, 0], "\n".join(notes)

    return read
