import numpy as np
import pytest

from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.schemas import parse_study
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.tables.codecs import read_snapshot, write_snapshot
from ldpstream.storage.tables.store import Store
from support import worlds


@pytest.mark.parametrize("statistic", [{"kind": "rate"}, worlds.frequency(), worlds.frequency(None, longest=6)])
def test_a_center_goes_on_from_its_snapshot(statistic, tmp_path):
    study, is_items = (
        parse_study(worlds.adaptive_keys(horizon=60, epsilon=5.0, statistic=statistic)),
        len(statistic) > 1,
    )
    epochs = 110 if "dictionary" in statistic else 20
    shares = 0.9 * np.eye(4)[np.arange(epochs) // 30 % 4] + [0.1, 0, 0, 0]
    if is_items:
        world = worlds.ItemWorld.draw(shares, worlds.ITEMS, 2000, dictionary="dictionary" in statistic)
    else:
        world = worlds.World.draw(shares[:, 0] / 2, 2000)
    _, readings, _ = world.follow(study.plan())
    center = Center(study.plan(), study.all_metrics[0].statistic, study.false_changes)
    store = Store(LocalFiles(), str(tmp_path), study.fingerprint)
    for reading in readings:
        again = center.close(EpochRecord(reading.tally))
        assert (again.bulletin, again.result, again.change) == (reading.bulletin, reading.result, reading.change)
        if reading.epoch % 9 == 0:
            stored, standing = write_snapshot(center.snapshot(), store), center.scheduler.bulletin
            center = Center(study.plan(), study.all_metrics[0].statistic, study.false_changes)
            center.resume(standing, read_snapshot(stored, store), past=())
    assert readings[-1].result.series if is_items else readings[-1].result.estimate > 0.4
