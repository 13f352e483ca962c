import numpy as np
import pandas as pd
import pytest

from warehouse._problems import InputError
from warehouse._reading.cdl import BROAD_USES, cdl_uses, read_cdl
from warehouse._study.geography import CdlSource

BROAD = [f"cdl_{use}" for use in BROAD_USES]
TEXT = (
    "StPostal,Fips,Category_001,Category_037,Category_176,Category_199,Category_241,Corn_all\n"
    "IA,19001,100,20,3,0.5,4000,4100\n"
)


def read(folder, text=TEXT, name="acres.csv", **keys):
    (folder / name).write_text(text)
    return read_cdl(CdlSource(path=folder / name, **keys))


def test_classes_are_counted_once(tmp_path):
    table = read(tmp_path)
    acres = table.numbers.iloc[0]
    assert acres[BROAD].tolist() == [4120, 3, 0, 0, 0, 0.5]
    assert acres[["cdl_total", "cdl_corn", "cdl_soybeans"]].tolist() == [4123.5, 4100, 4000]
    assert list(table.numbers) == cdl_uses(CdlSource(path="absent.csv"))
    assert table.notes == ("Unknown CDL classes count as cdl_other: 199.",)


def test_own_classes_keep_the_partition(tmp_path):
    acres = read(tmp_path, classes={"pasture": [37], "feed": [1, 37]}).numbers.iloc[0]
    assert acres[[*BROAD, "cdl_feed"]].tolist() == [4100, 20, 0, 0, 0, 3.5, 120]
    with pytest.raises(InputError, match="class 37 in both"):
        read(tmp_path, classes={"pasture": [37], "cropland": [37]})


def test_the_unit_is_never_guessed(tmp_path):
    with pytest.raises(InputError, match="acres or pixels"):
        read(tmp_path, name="cdl.csv")
    for keys in ({"name": "cdl.csv", "unit": "56m"}, {"name": "CDL_Cnty_Pixel_2007_56m.csv"}):
        assert read(tmp_path, **keys).numbers["cdl_pasture"][0] == pytest.approx(3 * 0.774922)


@pytest.mark.parametrize("cell", ["many", "-3"])
def test_a_bad_cell_spoils_only_the_uses_it_is_part_of(tmp_path, cell):
    table = read(tmp_path, TEXT.replace(",3,", f",{cell},"))
    assert set(table.unreadable) == {"cdl_pasture", "cdl_grassland", "cdl_total"}
    assert table.unreadable["cdl_total"][0] == f"{cell} (in Category_176)"
    assert np.isnan(table.numbers["cdl_total"][0]) and table.numbers["cdl_cropland"][0] == 4120


def test_nass_files(shared, tmp_path):
    folder = shared / "data/cdl-county"
    table = read_cdl(CdlSource(path=folder / "CDL_Cnty_Acres_2012.csv"))
    nass = pd.read_csv(folder / "CDL_Cnty_Acres_2012.csv")
    assert table.notes == ()
    np.testing.assert_array_equal(table.numbers[BROAD].sum(axis=1), table.numbers["cdl_total"])
    for crop in ("Corn", "Soybeans", "Cotton", "Sorghum"):
        np.testing.assert_allclose(
            table.numbers[f"cdl_{crop.lower()}"], nass[f"{crop}_all"], atol=3
        )
    # Under another name, a national file of pixels is known by its size.
    pixels = read(tmp_path, (folder / "CDL_Cnty_Pixel_2012_30m.csv").read_text(), "cdl.csv")
    np.testing.assert_allclose(pixels.numbers, table.numbers, rtol=1e-5, atol=15)
