import copy

import pytest
from saving import NAMED, text


@pytest.fixture
def net():
    return copy.deepcopy(NAMED)


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        content = text(content) if isinstance(content, list) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
