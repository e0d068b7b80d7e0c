from seqzoo.kernels import compiling
from seqzoo.kernels.wrapped_cauchy import half_angles


def test_cache_key_follows_an_edit_to_an_imported_kernel(tmp_path, monkeypatch):
    folder = tmp_path / "seqzoo" / "kernels"
    folder.mkdir(parents=True)
    monkeypatch.setattr(compiling, "_PACKAGE_PARENT", tmp_path)
    (folder / "outer.py").write_text("from seqzoo.kernels.inner import x\n")
    digests = set()
    for value in (1, 2):
        (folder / "inner.py").write_text(f"x = {value}\n")
        compiling.source_digest.cache_clear()
        digests.add(compiling.source_digest("seqzoo.kernels.outer"))
    assert len(digests) == 2


def test_numba_checks_its_cache_against_that_key(monkeypatch):
    half_angles.compile("(float64[:, ::1],)")
    index = half_angles._cache._cache_file
    assert index._source_stamp == compiling.source_digest(half_angles.__module__)
    assert index._load_index()
    monkeypatch.setattr(index, "_source_stamp", "edited")
    assert not index._load_index()
