import pytest

import jaxepi as je


@pytest.fixture
def table(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(table):
    return lambda content, *names, **options: je.read_series(table(content), *names, **options)
