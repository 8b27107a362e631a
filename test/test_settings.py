import pytest

from ugmm_ros import InputError, Settings


def test_values_are_converted_and_the_rest_is_kept():
    settings = Settings().updated(
        {"noise.method": "CGMM", "noise.sigma": 1, "lever_arm": [1, 2, 3]}
    )
    assert (settings.noise.method, settings.lever_arm) == ("cgmm", (1.0, 2.0, 3.0))
    assert isinstance(settings.noise.sigma, float) and settings.bias == Settings().bias


@pytest.mark.parametrize(
    "name, value, message",
    [
        ("noise.sigam", 0.1, "unknown parameter noise.sigam; did you mean noise.sigma"),
        ("noise.sigma", -1, "noise.sigma is -1; give a value from"),
        ("noise.sigma", float("nan"), "noise.sigma is nan; give a finite number"),
        ("noise.history", 200.5, "noise.history is 200.5; give a whole number"),
        ("noise.method", "em", "give one of ugmm, cgmm, gauss"),
        ("motion.planar", 1, "give true or false"),
        ("lever_arm", [1, 2], "lever_arm has 2 values; give 3"),
        ("lever_arm", "1 2 3", "give a list"),
    ],
)
def test_a_bad_parameter_is_named(name, value, message):
    with pytest.raises(InputError, match=message):
        Settings().updated({name: value})
