"""Buoys' files, and the public data sets."""

import functools
import hashlib
import http.server
import json
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.datasets import public
from tests import shared

LAYOUTS = {
    "two-digit years": "YY MM DD hh WD   WSPD MWD  BAR\n98 12 31 22  99  4.0 999 1017.0\n98 12 31 23 999 99.0  20 1017.0\n99 01 01 00 360  6.0  30 9999.0\n",
    "tide added part-way": "YYYY MM DD hh WD WSPD MWD TIDE\n1998 12 31 22 99 4.0 999\n1998 12 31 23 999 99.0 20 99.00\n1999 01 01 00 360 6.0 30 1.00\n",
    "with units": "#YY  MM DD hh mm WDIR WSPD MWD\n#yr  mo dy hr mn degT m/s  degT\n1998 12 31 22 00  99  4.0 999\n1998 12 31 23 00 999 99.0  20\n1999 01 01 00 00 360  6.0  30\n",
    "real time": "#YY  MM DD hh mm WDIR WSPD MWD\n#yr  mo dy hr mn degT m/s  degT\n1999 01 01 00 00 360  6.0  30\n1998 12 31 23 00  MM   MM  20\n1998 12 31 22 00  99  4.0  MM\n",
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_ndbc_layout_gives_the_same_records(tmp_path, layout):
    (tmp_path / "buoy").write_text(LAYOUTS[layout])
    data = sz.read_angles(
        tmp_path / "buoy", angles=["WDIR", "MWD"], covariates="WSPD", interpolate=True
    )
    assert list(data.index) == list(pd.date_range("1998-12-31 22:00", periods=3, freq="h"))
    assert_allclose(np.degrees(data.values), [[99, np.nan], [np.nan, 20], [0, 30]], atol=1e-9)
    assert data.covariates.values.ravel().tolist() == [4, 5, 6]


class Mirror(NamedTuple):
    file: Path
    requests: list[str]


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback with one made-up file. Yields the file, and the requests made."""
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    served = tmp_path / "served" / "owner" / "table.csv"
    served.parent.mkdir(parents=True)
    served.write_bytes(b"a,b\n")
    remote = public.RemoteFile(folder="owner", sha256=hashlib.sha256(b"a,b\n").hexdigest())
    monkeypatch.setitem(public.FILES, "table.csv", remote)
    handler = functools.partial(Handler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("SEQZOO_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("SEQZOO_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("SEQZOO_CACHE", str(tmp_path / "cache"))
        yield Mirror(served, requests)
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_if_its_copy_is_damaged(mirror):
    assert public.fetch("table.csv").read_bytes() == b"a,b\n"
    public.fetch("table.csv").write_bytes(b"a")
    assert mirror.requests == ["/owner/table.csv"]
    assert public.fetch("table.csv").read_bytes() == b"a,b\n"


def test_a_wrong_or_absent_download_is_not_kept(mirror, tmp_path):
    mirror.file.write_bytes(b"other")
    with pytest.raises(ValueError, match="did not match its checksum"):
        public.fetch("table.csv")
    mirror.file.unlink()
    with pytest.raises(OSError, match="name that in SEQZOO_DATA"):
        public.fetch("table.csv")
    assert not list((tmp_path / "cache").iterdir())


def test_the_data_sets_come_from_a_local_folder_with_their_credit(monkeypatch):
    sources = json.loads(shared.path("data/upstream/sources.json").read_text())
    for name, source in sources.items():
        expected = "{repository}/{commit}/{path}".format(**source)
        assert f"{public.FILES[name].folder}/{name}" == expected
    monkeypatch.setenv("SEQZOO_DATA", str(shared.path("data")))
    assert_allclose(sz.datasets.ancona().data.values, shared.ancona().values)
    _, states = shared.biofam()
    assert (sz.datasets.biofam().data.to_frame().to_numpy() == states.to_numpy()).all()
    cells = sz.datasets.flowsom()
    assert cells.table.groupby("gate")["CD19"].median().idxmax() == "B cells"
    assert "Van Gassen" in repr(cells)
    words = sz.datasets.austen(min_count=1).data.to_series()
    assert list(words[:3]) == ["pride", "and", "prejudice"]
