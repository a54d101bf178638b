import bz2
import gzip
import io
import json
import lzma
import sys
import tarfile
import zipfile

import pandas as pd
import pytest

from mmotvol import QuoteError, read_quotes
from mmotvol.market import limits

TEXT = "maturity,strike,option_type,bid,ask\n0.5,100,call,5.5,5.75\n0.5,105,put,7.25,7.5\n"
DATA = TEXT.encode()
ROWS = [[0.5, 100, "call", 5.5, 5.75], [0.5, 105, "put", 7.25, 7.5]]
FRAME = pd.read_csv(io.StringIO(TEXT))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(method):
    buffer = io.BytesIO()
    getattr(FRAME, method)(buffer, index=False)
    return buffer.getvalue()


def tarred():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("quotes.csv"))
    return buffer.getvalue()


CONTAINERS = {
    "gzip": gzip.compress(DATA),
    "bzip2": bz2.compress(DATA),
    "xz": lzma.compress(DATA),
    "zip": zipped({"quotes.csv": DATA}),
    "zip from macOS": zipped({"a/": "", "a/quotes.csv": DATA, "__MACOSX/a/._quotes.csv": "x"}),
    "zipped workbook": zipped({"quotes.xlsx": saved("to_excel")}),
    "gzipped Parquet": gzip.compress(saved("to_parquet")),
    "web page": f"<html><h1>Quotes</h1>{FRAME.to_html(index=False)}".encode(),
    "web page with each cell in a span": FRAME.to_html(index=False).replace("<td>", "<td><span>").encode(),
    "web page with a huge cell": FRAME.to_html(index=False)
    .replace("<td>", "<td colspan = '999'>", 1)
    .encode(),
    "aligned text": FRAME.to_string(index=False).encode(),
    "aligned text with a blank": FRAME.assign(**{"a note": ["", "x"]})[["a note", *FRAME]]
    .to_string(index=False)
    .encode(),
    "spaces, and a comment": DATA.replace(b",", b" ").replace(b" ", b"  ", 1) + b"# the end of the file",
    "JSON lines": FRAME.to_json(orient="records", lines=True).encode(),
    "JSON in a code fence": f"```json\n{FRAME.to_json()}\n```\n".encode(),
    "a stray byte after a byte-order mark": TEXT.encode("utf-8-sig") + b"# caf\xe9",
    "JSON rows": json.dumps([list(FRAME), *ROWS]).encode(),
    "JSON of lists": json.dumps(FRAME.to_dict("list") | {"status": "ok"}).encode(),
    "JSON in UTF-16": FRAME.to_json(orient="records", indent=2).encode("utf-16"),
    **{
        f"JSON by {orient}": FRAME.to_json(orient=orient).encode()
        for orient in ("records", "columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_quotes(tmp_path, container):
    (tmp_path / "quotes").write_bytes(CONTAINERS[container])
    assert read_quotes(tmp_path / "quotes").to_numpy().tolist() == ROWS


def test_a_frame_is_read_as_its_file_is():
    frame = FRAME.rename(columns={"strike": "Strike Price", "ask": "Offer"})
    assert read_quotes(frame).to_numpy().tolist() == ROWS


def test_only_an_xz_file_needs_its_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "lzma", None)
    assert len(read_quotes(io.BytesIO(CONTAINERS["gzip"]))) == 2
    with pytest.raises(QuoteError, match="lzma"):
        read_quotes(io.BytesIO(CONTAINERS["xz"]))


def test_too_many_records_are_refused_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    with pytest.raises(QuoteError, match="limit of 100 rows"):
        read_quotes(io.StringIO("[" + "{}," * 1000 + "damage"))


def test_bars_in_symbols_do_not_become_the_separator():
    rows = [f"XYZ|20240621|{strike}.00C,{3000 - strike},{3001 - strike}" for strike in range(1, 2500)]
    quotes = read_quotes(io.StringIO("\n".join(["Symbol,Bid,Ask", *rows])), valuation_date="2024-03-01")
    assert list(quotes.strike) == list(range(1, 2500))


class Trickle(io.BytesIO):
    def read(self, size):
        return super().read(min(size, 7))


@pytest.mark.parametrize(
    "file", [io.StringIO("\ufeff" + TEXT), io.BytesIO(DATA), io.BytesIO(CONTAINERS["zip"]), Trickle(DATA)]
)
def test_an_open_file_is_read_to_its_end_and_left_open(file):
    assert read_quotes(file).to_numpy().tolist() == ROWS
    with pytest.raises(QuoteError, match=r"seek\(0\)"):
        read_quotes(file)
    file.close()
    with pytest.raises(QuoteError, match="closed file"):
        read_quotes(file)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (DATA, "io.BytesIO"),
        (io.TextIOWrapper(io.BytesIO(CONTAINERS["gzip"]), "utf-8"), "with 'rb'"),
        (io.BytesIO(CONTAINERS["gzip"][:-12]), "not a readable workbook or archive"),
        (io.BytesIO(zipped({"a.csv": DATA, "b.csv": DATA})), r"2 files, such as \['a.csv', 'b.csv'\]"),
        (io.BytesIO(gzip.compress(gzip.compress(gzip.compress(CONTAINERS["gzip"])))), "3 times over"),
        (io.BytesIO(tarred()), "A tar file is not read"),
        (io.BytesIO(b"<!DOCTYPE html><p>Access denied"), "web page"),
        (io.BytesIO(CONTAINERS["JSON by records"][:-5]), "JSON but is damaged"),
        (io.StringIO("[" * 100_000), "JSON but is damaged"),
        (io.StringIO('{"Information": "Rate limit reached"}'), "no list of options.*Rate limit reached"),
        (io.StringIO(TEXT.replace("call", '"call')), "Row 2 has an unclosed quote"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_opened_is_refused_with_the_cause(source, message):
    with pytest.raises(QuoteError, match=message):
        read_quotes(source)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, lambda data: zipped({"a": data})])
def test_the_limit_on_size_holds_after_unpacking(monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    assert len(read_quotes(io.BytesIO(pack(DATA.ljust(10_000))))) == 2
    with pytest.raises(QuoteError, match=r"limit of 0\.01 MB"):
        read_quotes(io.BytesIO(pack(DATA.ljust(10_001))))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: "A title\n\n" + frame.to_csv(index=False),
        lambda frame: frame.to_json(orient="records"),
        lambda frame: frame.to_json(orient="records", lines=True),
    ],
)
def test_the_limit_on_rows_is_exact(monkeypatch, write):
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    assert len(read_quotes(io.StringIO(write(FRAME.iloc[[0] * 100])))) == 100
    with pytest.raises(QuoteError, match="limit of 100 rows"):
        read_quotes(io.StringIO(write(FRAME.iloc[[0] * 101])))


def test_one_row_too_many_is_refused_before_the_lines_are_cut_up(monkeypatch):
    monkeypatch.delattr("csv.reader")
    with pytest.raises(QuoteError, match="500,000 rows"):
        read_quotes(io.StringIO("maturity,strike,iv\n" + "1,100,0.2\n" * (limits.MAX_ROWS + 1)))


def test_records_that_share_no_keys_are_refused_before_they_fill_the_memory():
    records = [{"strike": 100, "bid": 1, f"key{number}": 0} for number in range(8_000)]
    with pytest.raises(QuoteError, match="50,000,000 cells"):
        read_quotes(io.StringIO(json.dumps(records)))
