# The paper's method, taken literally: every measurement is independent, and each pair's mixture
# holds all of its error. docs/method.md lists what the defaults add, and why.
/**:
  ros__parameters:
    noise:
      anchor_delays: false
      blur: 0.0
      correlation_length: 0.0
      learn_level: false
      leave_one_out: false
      outlier_share: 0.0
    bias:
      offset_sigma: 0.0
      map_sigma: 0.0
      tag_sigma: 0.0
      memory: 0.0
    odometry:
      walk: 0.02
      learn_noise: false
      scale_sigma: 0.0
      yaw_drift_sigma: 0.0
      time_offset_sigma_s: 0.0
    start:
      on_floor: false
    solver:
      start_from: odometry
      max_rounds: 8
