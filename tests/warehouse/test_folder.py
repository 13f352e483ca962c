import duckdb
import pytest

from warehouse import _folder
from warehouse._database import connection as database
from warehouse._folder import OutputFolder
from warehouse._problems import InputError


@pytest.fixture
def folder(tmp_path):
    folder = OutputFolder(tmp_path)
    with folder.held(0), database.writing(folder) as connection:
        connection.execute("INSERT INTO runs (run) VALUES ('first')")
    return folder


def test_a_swap_cut_short_is_undone_where_the_system_has_no_exchange(folder, monkeypatch):
    monkeypatch.setattr(_folder, "_exchange", lambda *_: False)
    for name in ("old", "new"):
        with folder.held(0):
            (folder.scratch / "draft" / name).mkdir(parents=True)
            folder.swap_release(folder.scratch / "draft")
    folder.release.rename(folder._displaced_release)
    with folder.held(0):
        assert [entry.name for entry in folder.release.iterdir()] == ["new"]


def test_a_failed_change_leaves_the_warehouse_as_it_was(folder):
    before = folder.warehouse.read_bytes()
    with folder.held(0), pytest.raises(KeyError), database.writing(folder) as connection:
        connection.execute("DELETE FROM runs")
        raise KeyError
    assert folder.warehouse.read_bytes() == before


def test_an_older_warehouse_is_migrated_and_a_newer_one_refused(folder, tmp_path, monkeypatch):
    later = tmp_path / "later.sql"
    later.write_text("ALTER TABLE runs ADD COLUMN added INTEGER DEFAULT 7")
    with monkeypatch.context() as patch:
        patch.setattr(database, "MIGRATIONS", [*database.MIGRATIONS, later])
        with database.reading(folder) as connection:
            assert connection.execute("SELECT run, added FROM runs").fetchall() == [("first", 7)]
        with folder.held(0), database.writing(folder):
            pass
    with pytest.raises(InputError, match="Upgrade Acreage"), database.reading(folder):
        pass


def test_a_damaged_or_foreign_database_is_never_overwritten(folder):
    folder.warehouse.write_bytes(b"not a database")
    with (
        folder.held(0),
        pytest.raises(InputError, match="cannot be opened"),
        database.writing(folder),
    ):
        pass
    folder.warehouse.unlink()
    with duckdb.connect(folder.warehouse) as theirs:
        theirs.execute("CREATE TABLE precious (x INTEGER)")
    with (
        folder.held(0),
        pytest.raises(InputError, match="not an Acreage"),
        database.writing(folder),
    ):
        pass
