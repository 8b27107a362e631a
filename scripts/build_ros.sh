#!/usr/bin/env bash
# Build this package and its messages into install/: on the ROS that is sourced or, if there is
# none, on the pinned wheels. Run from the checkout, once .venv exists.
set -eo pipefail
. .venv/bin/activate

if [ -z "$ROS_DISTRO" ]; then
  if ! cmp -s requirements/ros.txt .venv/ros.txt; then
    pip install --quiet --requirement requirements/ros.txt
    # The wheels carry the include path of the machine that built them.
    sed -i -E 's#"/opt/python/[^"]*"#""#' .venv/share/*/cmake/export_*_generator_pyExport.cmake
    cp requirements/ros.txt .venv/ros.txt
  fi
  export AMENT_PREFIX_PATH=$VIRTUAL_ENV CMAKE_PREFIX_PATH=$VIRTUAL_ENV
fi

mkdir -p build/stand_ins
python scripts/stand_in_messages.py build/stand_ins
python -m colcon build --base-paths . build/stand_ins \
  --cmake-args --no-warn-unused-cli -DBUILD_TESTING=OFF -DPython3_EXECUTABLE="$(command -v python)"
