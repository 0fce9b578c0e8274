from pathlib import Path

import pytest
from watched import ROOM


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_building(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SEQCAL_MQTT_PASSWORD", raising=False)
    Path("office.toml").write_text(ROOM)
