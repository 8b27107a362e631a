"""UWB localization with uncertainty-aware Gaussian mixtures."""

from pkgutil import extend_path

# Lets a source checkout find the generated `ugmm_ros.msg` of a colcon install.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"
