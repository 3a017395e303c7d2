import pytest

from jaxepi._cli.subject import read_study


@pytest.fixture
def study(tmp_path):
    """Opens a study from its text or bytes. Other files are given as `name_extension=content`."""

    def opened(text, **files):
        for name, content in {"study_toml": text, **files}.items():
            data = content.encode() if isinstance(content, str) else content
            (tmp_path / ".".join(name.rsplit("_", 1))).write_bytes(data)
        return read_study(tmp_path / "study.toml", {}).open()

    return opened
