import functools

import pytest

from tests.support.job_calls import JOB_APP


@pytest.fixture
def serve_jobs(serve, mongo_url, cleared_mongo_url):
    """Starts a server of the scripted app, on a database that no other test has left jobs in."""
    return functools.partial(serve, mongo_url=cleared_mongo_url, procedures=JOB_APP)


@pytest.fixture
async def server(serve_jobs):
    return await serve_jobs()
