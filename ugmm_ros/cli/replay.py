"""Run the online estimator over recordings: each pose is as the node would have published it.

Writes the same files as `ugmm batch`.

examples:
  ugmm replay flight.mcap --anchors anchors.yaml --lever-arm 0 0 0.09 --out result
  ugmm replay next.mcap --anchors anchors.yaml --noise-model result/noise_model.yaml --out next
  ugmm replay flights/*/flight.mcap --anchors '{dir}/anchors.yaml' --no-report --out results
"""

from ugmm_ros.cli.solve import add_arguments, run

__all__ = ["add_arguments", "run"]
