# Merge this into crazyflies.yaml too, but only if the localizer runs with crazyflie:=cf231.
# The Crazyflie then has no position while the gate is closed.
robots:
  cf231:
    firmware_params:
      loco:
        fwdToEstimator: 0  # firmware before 2026.08 lacks it: set tdoa2.stddev to 100.0
      locSrv:
        extPosStdDev: 0.05
      stabilizer:
        estimator: 2
