import apm_fem  # noqa: F401  (first, so that NumPy starts with one thread)

import pytest  # isort: skip
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("support")


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the picture of a study in this process, which costs more than a tiny study does."""
    monkeypatch.setattr("apm_fem.studies.result.Result._picture_formats", ())
    monkeypatch.setattr("apm_fem.studies.phase_diagram.PhaseDiagram._picture_formats", ())


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
