import pytest

from tests.support.commands import ForkedSyncstead, scratch_folder


@pytest.fixture
def data_folder():
    with scratch_folder() as folder:
        yield folder / "my data"


@pytest.fixture
def embedded(data_folder):
    """The command as a newcomer runs it: on embedded servers, and with no UTF-8 locale set."""
    return ForkedSyncstead({"SYNCSTEAD_DATA_DIR": str(data_folder), "LC_ALL": "C"})


@pytest.fixture
def deployed(environment, data_folder):
    """The command on the servers that the `app` fixture uses."""
    return ForkedSyncstead({**environment, "SYNCSTEAD_DATA_DIR": str(data_folder)})
