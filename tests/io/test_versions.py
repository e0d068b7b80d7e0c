"""Files that another version of seqzoo wrote: refused with the reason, or migrated."""

import dataclasses
import sys
from pathlib import Path

import pytest

import seqzoo as sz
from seqzoo.io.storage import classes, files, migrations
from seqzoo.io.storage.migrations import find_records, rename_field
from tests.saving import assert_same, reloaded, rewrite

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-1"
NOW = migrations.FORMAT
NAMES = ["blocks", "categorical", "chain", "mixture", "toroidal"]


def edited(tmp_path, class_name, edit):
    """Give a file, from seqzoo 9.8.7, in which one record has been changed."""

    def edit_manifest(manifest):
        (record,) = find_records(manifest, class_name)
        edit(record)

    source = FOLDER / "categorical.nc"
    return rewrite(source, tmp_path / "fit.nc", edit_manifest, seqzoo_version="9.8.7")


def set_field(name, node):
    return lambda record: record["fields"].update({name: node})


def drop_field(name):
    return lambda record: record["fields"].pop(name)


def test_a_file_rewritten_without_a_change_loads_the_same(tmp_path):
    path = edited(tmp_path, "Fit", lambda record: None)
    assert_same(sz.load(FOLDER / "categorical.nc"), sz.load(path))


@pytest.mark.parametrize(
    ("class_name", "edit", "cause"),
    [
        ("CategoricalHMM", lambda record: record.update({"class": "Later"}), "'Later', a class"),
        ("Fit", set_field("extra", 1), "its Fit has the field 'extra'"),
        ("Sequences", set_field("extra", 1), "its Sequences has the field 'extra'"),
        ("Fit", drop_field("trace"), "its Fit lacks the field 'trace'"),
        ("Sequences", drop_field("form"), "its Sequences lacks the field 'form'"),
        ("Fit", set_field("seed", {"type": "quaternion"}), "of type 'quaternion'"),
    ],
)
def test_what_this_version_does_not_know_is_named(tmp_path, class_name, edit, cause):
    path = edited(tmp_path, class_name, edit)
    with pytest.raises(ValueError, match=rf"by seqzoo 9\.8\.7.*{cause}.*Upgrade seqzoo") as caught:
        sz.load(path)
    assert "damaged" not in str(caught.value)


def test_a_field_with_a_default_may_be_absent(tmp_path):
    assert sz.load(edited(tmp_path, "Fit", drop_field("seed")))["fit"].seed is None


def test_a_malformed_node_is_still_reported_as_damage(tmp_path):
    path = edited(tmp_path, "Fit", set_field("seed", {"type": "list"}))
    with pytest.raises(ValueError, match="is damaged or cut short"):
        sz.load(path)


@pytest.mark.parametrize("name", ["planted", "planted.Model", "planted:Model"])
def test_a_module_that_a_file_names_is_not_imported(tmp_path, monkeypatch, name):
    (tmp_path / "planted.py").write_text("class Model: ...")
    monkeypatch.syspath_prepend(tmp_path)
    path = edited(tmp_path, "CategoricalHMM", lambda record: record.update({"class": name}))
    with pytest.raises(ValueError, match="a class that this version does not know"):
        sz.load(path)
    assert "planted" not in sys.modules


def test_every_earlier_format_has_a_step():
    assert sorted(migrations.MIGRATIONS) == list(range(1, migrations.FORMAT))


def rename_log_likelihood(manifest):
    """From the current format to the next."""
    for record in find_records(manifest, "Fit") + find_records(manifest, "Optimum"):
        rename_field(record, "log_likelihood", "log_density")
    return manifest


def add_deviance(manifest):
    """From that one to the one after it."""
    for record in find_records(manifest, "Fit") + find_records(manifest, "Optimum"):
        record["fields"]["deviance"] = -2 * record["fields"]["log_density"]
    return manifest


def pretend_format(monkeypatch, number):
    """Make seqzoo the version that writes one of those formats, with that version's classes."""
    monkeypatch.setattr(files, "FORMAT", number)
    monkeypatch.setitem(migrations.MIGRATIONS, NOW, rename_log_likelihood)
    monkeypatch.setitem(migrations.MIGRATIONS, NOW + 1, add_deviance)
    for name in ("Fit", "Optimum"):
        kind = classes.class_named(name)
        fields = [field.name for field in dataclasses.fields(kind)]
        fields[fields.index("log_likelihood")] = "log_density"
        if number == NOW + 2:
            fields.append("deviance")
        later = dataclasses.make_dataclass(name, fields, module=kind.__module__)
        monkeypatch.setattr(sys.modules[kind.__module__], name, later)


@pytest.mark.parametrize("number", [NOW + 1, NOW + 2])
@pytest.mark.parametrize("name", NAMES)
def test_a_first_format_file_opens_through_each_later_step(monkeypatch, name, number):
    before = sz.load(FOLDER / f"{name}.nc")
    pretend_format(monkeypatch, number)
    after = sz.load(FOLDER / f"{name}.nc")
    old_fit, new_fit = before.pop("fit"), after.pop("fit")
    assert_same(before, after)
    assert_same(old_fit.data, new_fit.data)
    for old, new in zip([old_fit, *old_fit.rivals], [new_fit, *new_fit.rivals], strict=True):
        assert_same(old.params, new.params)
        assert new.log_density == old.log_likelihood
        if number == NOW + 2:
            assert new.deviance == -2 * old.log_likelihood


@pytest.mark.parametrize(
    ("skipped", "cause"), [(NOW, "log_density"), (NOW + 1, "lacks the field 'deviance'")]
)
def test_a_file_does_not_open_if_a_step_is_skipped(monkeypatch, skipped, cause):
    pretend_format(monkeypatch, NOW + 2)
    monkeypatch.setitem(migrations.MIGRATIONS, skipped, lambda manifest: manifest)
    with pytest.raises(ValueError, match=cause):
        sz.load(FOLDER / "categorical.nc")


def test_a_file_takes_only_the_steps_after_its_format(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        pretend_format(patch, NOW + 1)
        fit = sz.load(FOLDER / "categorical.nc")["fit"]
        sz.save(fit, tmp_path / "fit.nc")
    pretend_format(monkeypatch, NOW + 2)
    monkeypatch.delitem(migrations.MIGRATIONS, NOW)
    migrated = sz.load(tmp_path / "fit.nc")
    assert migrated.deviance == -2 * fit.log_density
    monkeypatch.delitem(migrations.MIGRATIONS, NOW + 1)
    assert_same(migrated, reloaded(migrated))


def test_records_are_found_at_any_depth_and_once_each(tmp_path):
    fit = sz.load(FOLDER / "categorical.nc")["fit"]
    other = sz.CategoricalHMM(7)
    sz.save({"nested": [(fit, {"again": fit.model})], other: 1}, tmp_path / "saved.nc")
    found = []
    rewrite(
        tmp_path / "saved.nc",
        tmp_path / "copy.nc",
        lambda manifest: found.extend(find_records(manifest, "CategoricalHMM")),
    )
    assert [record["fields"]["n_states"] for record in found] == [2, 7]


def test_a_renamed_field_keeps_its_place():
    record = {"fields": {"best": 1, "fits": 2}}
    rename_field(record, "best", "chosen")
    assert list(record["fields"].items()) == [("chosen", 1), ("fits", 2)]


# As the first release computes them.
FINGERPRINTS = {
    "blocks": "ebdd02f4f5edd05ca412694de700b9be1b181dc8382c65f071c85359be1b97a9",
    "categorical": "cef5432d7e57a9ab461953c1e5ef5033a372a670d4405448e4905319ad307b56",
    "chain": "22aed327608545329b5f8ae0e9c535808cf76a63b4e9459da85c4da144cc5220",
    "mixture": "87d4ad0dc88379727c79df61d33eec3103adf744cfa78b40b45a1a5f42b0515e",
    "toroidal": "51d02153fa26e637cc860b0447679d992e01c4f1937a52ef7c11822a12d2b35f",
}


@pytest.mark.parametrize("name", NAMES)
def test_a_checkpoint_of_the_first_release_has_the_same_fingerprint(name):
    fit = sz.load(FOLDER / f"{name}.nc")["fit"]
    assert files.fingerprint((fit.model, fit.data, fit.arrays())) == FINGERPRINTS[name]


def test_an_added_field_changes_the_fingerprint_once_it_is_set():
    model = sz.VariableBlockHMM([[0]], 2)
    assert files.fingerprint(model) != files.fingerprint(dataclasses.replace(model, penalty=0))


def test_resuming_replicates_of_the_first_release_says_how_they_stopped(tmp_path):
    fit = sz.load(FOLDER / "categorical.nc")["fit"]
    path = tmp_path / "checkpoint.nc"
    sz.bootstrap(fit, 3, seed=1, checkpoint=path)
    state = sz.load(path)
    assert state.pop("n_by_relative_gain") == 0
    sz.save(state, path)
    for n in (5, 7):
        with pytest.warns(sz.SeqzooWarning, match="^3 replicates .* relative gain"):
            assert sz.bootstrap(fit, n, seed=1, checkpoint=path)["bootstrap"].sizes["draw"] == n
