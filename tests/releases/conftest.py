import pytest

from tests.releases.released import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda release: release.folder.name)
def release(request):
    return request.param
