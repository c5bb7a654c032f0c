import pytest

from support import engines


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    with engines.kafka(tmp_path_factory.mktemp("kafka")) as addresses:
        yield addresses


@pytest.fixture
def kafka(broker):
    """The real broker, in the place of the mock cluster."""
    return broker


@pytest.fixture(scope="session")
def flink(tmp_path_factory):
    with engines.flink(tmp_path_factory.mktemp("flink")) as cluster:
        yield cluster
