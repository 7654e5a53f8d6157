import pytest

from ee_baselines.policies import tuning, validation


@pytest.fixture(scope="module", autouse=True)
def validate_on_few_drops(tmp_path_factory):
    """These tests judge no scores. What they tune must not reach the tests that do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(validation, "EPISODES", 8)
        patch.setattr(validation, "SHORT_DROPS", 8)
        yield
    tuning.tuned_settings.cache_clear()
