import pytest


@pytest.fixture(scope="module", autouse=True)
def judge_no_scores(validate_on_few_drops):
    pass
