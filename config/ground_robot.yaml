# A wheeled robot with two-way ranging. Set motion.height to the body's height among the anchors.
/**:
  ros__parameters:
    motion:
      planar: true
    odometry:
      noise_from: twist
      learn_noise: false
      yaw_drift_sigma: 0.01
    noise:
      # Ranges come too rarely to tell an anchor's delay from noise, or to repeat each other.
      anchor_delays: false
      correlation_length: 0.0
      sigma: 0.3
      refit_period_s: 10.0
    bias:
      map_terms: 32
