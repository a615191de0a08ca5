import pytest

from nova_diskanti import files


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "problem"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return files.read_problem(path)

    return read
