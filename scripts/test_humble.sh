#!/usr/bin/env bash
# Install the built package on Humble's Python 3.10 with numpy 1.26, away from the checkout, and run
# the tests that need no ROS against it, but for the long sweeps of the estimator. Arguments go to
# pytest. Run from the checkout.
set -euo pipefail
checkout=$PWD
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
unset PYTHONPATH LD_LIBRARY_PATH UGMM_REQUIRE_ROS

if hash micromamba 2>/dev/null; then
  micromamba create --quiet --yes --prefix "$folder/python" --channel conda-forge python=3.10 pip
else
  python3.10 -m venv "$folder/python"
fi
export PATH=$folder/python/bin:$PATH

mkdir "$folder/copy"
git ls-files -z --cached --others --exclude-standard \
  | tar --create --null --ignore-failed-read --files-from - | tar --extract -C "$folder/copy"
ln -s "$checkout/../shared" "$folder/shared"
cd "$folder/copy"
python -m pip install --quiet ".[dask,mavlink,serial]" "numpy==1.26.*" --requirement requirements/test.txt
rm -r ugmm_ros build ./*.egg-info  # so that only the installed package can be found
python -m pytest --ignore-glob 'test/test_ros_*' \
  --ignore=test/test_{packaging,sensor_faults,hindsight,field,closed_loop,survey}.py \
  --deselect test/test_live_view.py::test_the_page_follows \
  --deselect test/test_cli.py::test_the_manuals_examples_run --basetemp "$folder/tmp" "$@"
