# A wheeled robot with two-way ranging. Set motion.height to the body's height among the anchors.
/**:
  ros__parameters:
    motion:
      planar: true
    odometry:
      noise_from: twist
      learn_noise: false
      # Wheels: a well-known radius, but never quite the same left and right.
      scale_sigma: 0.005
      yaw_drift_sigma: 0.003
    noise:
      # Ranges come too rarely to tell an anchor's delay from noise.
      anchor_delays: false
      sigma: 0.4
      history: 20000
      refit_period_s: 1.0
      outlier_share: 0.001
    bias:
      map_sigma: 0.03
      map_terms: 32
