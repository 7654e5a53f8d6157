import pytest


@pytest.fixture(scope="module", autouse=True)
def judge_no_scores(run_briefly):
    pass
