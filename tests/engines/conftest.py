import pytest

from ldpstream.pipelines.launch import cancel_on_flink
from support import engines
from support.command import wait_for


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    with engines.kafka(tmp_path_factory.mktemp("kafka")) as addresses:
        yield addresses


@pytest.fixture
def kafka(broker):
    """The real broker, in the place of the mock cluster."""
    return broker


@pytest.fixture(scope="session")
def flink_server(tmp_path_factory):
    with engines.flink(tmp_path_factory.mktemp("flink")) as cluster:
        yield cluster


@pytest.fixture
def flink(flink_server):
    """Each job's cluster is made for it, so no launcher can be told where to cancel it."""
    yield flink_server
    for address, name in list(flink_server.running_jobs()):
        assert cancel_on_flink(address, name)
    wait_for(lambda: not list(flink_server.running_jobs()))
