"""What the estimator can be told."""

from dataclasses import dataclass

from ugmm_ros.settings.schema import Group, setting

METHODS = ("ugmm", "cgmm", "gauss")


@dataclass(frozen=True)
class NoiseSettings(Group):
    method: str = setting(
        "ugmm", "How the noise is learned: U-GMM, or the paper's baselines.", choices=METHODS
    )
    model_file: str = setting("", "A saved noise model to start from.")
