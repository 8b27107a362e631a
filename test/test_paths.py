from pathlib import Path

import pytest

from ugmm_ros.cli.paths import distinct_names, for_recording


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("x/a.mcap y/b.mcap", "a b"),
        ("f/1/flight.mcap f/2/flight.mcap", "1 2"),
        ("f/mon/1/r.mcap f/tue/1/r.mcap f/tue/2/r.mcap", "mon-1 tue-1 tue-2"),
        ("f/r.mcap f/old/r.mcap", "r old"),
        ("r.mcap r.db3 r.mcap", "r r-2 r-3"),
        ("Run.mcap run.mcap", "Run run-2"),
        ("summary.csv.mcap b.mcap", "summary.csv-2 b"),
    ],
)
def test_every_recording_gets_a_name_of_its_own(paths, names):
    assert distinct_names(list(map(Path, paths.split())), ["summary.csv"]) == names.split()


def test_placeholders_name_the_files_beside_a_recording(tmp_path):
    assert for_recording("{dir}/{name}.tum", Path("day/run.mcap")) == "day/run.tum"
    assert for_recording("{other}.yaml", Path("run.mcap")) == "{other}.yaml"
    bag = tmp_path / "bag.1"
    bag.mkdir()
    assert for_recording("{dir}/{name}/a.yaml", bag) == str(bag / "a.yaml")
