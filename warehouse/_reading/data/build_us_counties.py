"""Rebuilds `us_counties.parquet` from the npm package us-atlas.

npm pack us-atlas@3.0.1 && tar xzf us-atlas-3.0.1.tgz
python warehouse/_reading/data/build_us_counties.py package/counties-10m.json
"""

import json
import sys
from pathlib import Path

import pandas as pd
import shapely

from warehouse._ids import area_key
from warehouse._reading.features import read_layers
from warehouse._reading.shapes import read_shapes
from warehouse._reading.topojson import features_of
from warehouse._study.geography import ShapeSource

_STATES = (
    "01AL 02AK 04AZ 05AR 06CA 08CO 09CT 10DE 11DC 12FL 13GA 15HI 16ID 17IL 18IN 19IA 20KS 21KY "
    "22LA 23ME 24MD 25MA 26MI 27MN 28MS 29MO 30MT 31NE 32NV 33NH 34NJ 35NM 36NY 37NC 38ND 39OH "
    "40OK 41OR 42PA 44RI 45SC 46SD 47TN 48TX 49UT 50VT 51VA 53WA 54WV 55WI 56WY 60AS 66GU 69MP "
    "72PR 78VI"
)


def build(topology: Path) -> pd.DataFrame:
    source = ShapeSource(path=topology, id=("id",), layer="counties")
    (layer,) = read_layers(source)
    counties = pd.DataFrame({"fips": layer.properties["id"], "name": layer.properties["name"]})
    postal = {state[:2]: state[2:] for state in _STATES.split()}
    counties["state"] = [postal[fips[:2]] for fips in counties["fips"]]
    keys = [area_key(fips) for fips in counties["fips"]]
    shapes = read_shapes(source, keys)
    # Simplification has shrunk Falls Church, Virginia, to a line, so it gets a sliver around that.
    for feature in features_of(json.loads(topology.read_bytes()), "counties"):
        if (key := area_key(feature["id"])) not in shapes:
            line = shapely.LineString(feature["geometry"]["coordinates"][0][0])
            shapes[key] = line.buffer(0.002, quad_segs=1)
    whole = [shapes[key] for key in keys]
    counties["shape"] = shapely.to_wkb(shapely.set_precision(whole, 1e-5))
    return counties.sort_values("fips")


if __name__ == "__main__":
    target = Path(__file__).with_name("us_counties.parquet")
    build(Path(sys.argv[1])).to_parquet(
        target, index=False, compression="zstd", compression_level=19
    )
