"""These fixtures load settings whose files a test gives as text."""

import json

import pytest

from stream_detect.config.settings_file import build_settings
from stream_detect.model.settings.monitor import DetectorSettings


@pytest.fixture
def load(tmp_path):
    """Return a function that writes a file for each key under `[series]`, and loads the settings."""

    def load(strata=(), **files):
        for key, content in files.items():
            text = json.dumps(content) if isinstance(content, dict) else content
            (tmp_path / key).write_bytes(text.encode() if isinstance(text, str) else text)
        return build_settings({"series": {"strata": strata, **{key: key for key in files}}}, tmp_path)

    return load


@pytest.fixture
def needs_map(monkeypatch):
    monkeypatch.setattr(DetectorSettings, "needs_map", True)
