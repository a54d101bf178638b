import datetime as dt
import decimal
import io
import json
import uuid
import zipfile

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

from mmotvol.storage import archive, pandas_codec

INDEXES = [
    pd.RangeIndex(10, 1, -3, name="row"),
    pd.Index([3, 3, 1], dtype="uint8"),
    pd.Index([0.5, np.nan, np.inf]),
    pd.Index([True, False, True]),
    pd.Index(["é\n", None, "a\0"], name=("a", 1)),
    pd.Index(["a", None, "b"], dtype="string"),
    pd.Index([2**62 + 1, None, 3], dtype="Int64"),
    pd.Index([1, None, 3], dtype="int64[pyarrow]"),
    pd.Index([1, "1", None, 2.5, (1, ("b",)), b"x", dt.date(2024, 1, 2), pd.NA, 10**30], dtype=object),
    pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
    pd.Index([decimal.Decimal("1.10"), uuid.UUID(int=5), dt.time(9, 30), dt.timedelta(2), pd.Timedelta(1)]),
    pd.date_range("2024-03-09", periods=3, tz="America/New_York"),
    pd.date_range("2024-11-03", periods=4, freq="h", tz="America/New_York", unit="ns"),
    pd.DatetimeIndex(["2024-01-02 10:00+05:30", None]),
    pd.DatetimeIndex(["2024-01-02"], tz="UTC"),
    pd.bdate_range("2024-01-05", periods=3, unit="s"),
    pd.to_timedelta([1, 2, None], unit="D"),
    pd.period_range("2024-01", periods=3, freq="M"),
    pd.interval_range(0, 3, closed="left"),
    pd.CategoricalIndex(["b", None, "a"], categories=["b", "z", "a"], ordered=True),
    pd.MultiIndex.from_arrays(
        [pd.date_range("2024", periods=2, tz="Europe/Paris"), ["x", None]], names=[0, "k"]
    ),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_any_index_comes_back(index):
    writer = archive.Writer()
    file = io.BytesIO()
    writer.write(file, pandas_codec.encode_index(index, "index", writer))
    reader = archive.Reader(zipfile.ZipFile(file))
    restored = pandas_codec.decode_index(reader.document(), reader)
    pd.testing.assert_index_equal(restored, index, exact=True)
    assert list(map(type, restored)) == list(map(type, index))
    assert getattr(restored, "freq", None) == getattr(index, "freq", None)


@pytest.mark.parametrize(
    "value",
    [
        -np.inf,
        np.datetime64("2024-01-02"),
        dt.datetime(2024, 1, 2, 9, 30),
        pd.Timestamp("2024-07-01 10:00:00.000000001", tz="Asia/Tokyo"),
        {dt.date(2024, 3, 1): 1.5, 0.5: 2},
        np.array([[0.25, 1.0], [0.5, 1.5]]),
        pd.Series([1.0, 2.0], pd.to_datetime(["2024-03-01", "2024-06-01"]), name="cash"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_any_parameter_value_comes_back(value):
    restored = pandas_codec.decode_value(
        json.loads(json.dumps(pandas_codec.encode_value(value), allow_nan=False))
    )
    assert type(restored) is type(value)
    assert repr(restored) == repr(value)


def test_a_dateutil_zone_comes_back_by_name():
    stamp = pd.Timestamp("2024-07-01 10:00", tz=dateutil.tz.gettz("Europe/Paris"))
    restored = pandas_codec.decode_value(pandas_codec.encode_value(stamp))
    assert (restored, str(restored.tz)) == (stamp, "Europe/Paris")
