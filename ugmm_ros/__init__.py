"""UWB localization with uncertainty-aware Gaussian mixtures.

The names in `__all__` are the public API; docs/api.md describes them. All else may change.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import Any

# Lets a source checkout find the generated `ugmm_ros.msg` of a colcon install.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"

# Imported on first use: the programs must limit BLAS's threads before numpy loads.
_EXPORTS = {
    "errors": ("EstimationError", "InputError", "UgmmError"),
    "measurements": (
        "NO_ANCHOR",
        "NO_TAG",
        "Anchors",
        "Imu",
        "Odometry",
        "Recording",
        "Uwb",
        "Barometer",
        "Flow",
        "Height",
    ),
    "results": ("Estimate", "Finding", "Solution", "Status", "Trajectory", "Verdict"),
    "settings": ("Settings",),
    "noise.mixture": ("Mixture",),
    "noise.model": ("NoiseModel",),
    "estimation.batch": ("solve_batch",),
    "estimation.online": ("OnlineEstimator",),
    "estimation.replay": ("replay",),
    "recordings.text_files.anchors": ("read_anchors",),
    "recordings.results.noise_file": ("read_noise_model", "write_noise_model"),
    "recordings.text_files.parameters": ("read_settings",),
    "recordings.read": ("read_recording", "read_truth"),
    "recordings.results.result_files": ("write_results",),
    "simulation.flight": ("simulate_flight",),
    "evaluation": ("evaluate",),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
