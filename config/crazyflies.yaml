# Merge this into crazyswarm2's crazyflies.yaml, under your robot. It gives the topics that
# onboard.yaml, stock_crazyflie.yaml and flow_deck.yaml name. A log block holds six floats, so the
# eight pairs of TDoA2 take two.
robots:
  cf231:
    firmware_logging:
      enabled: true
      custom_topics:
        tdoa_a:
          frequency: 50
          vars: ["tdoa2.d7-0", "tdoa2.d0-1", "tdoa2.d1-2", "tdoa2.d2-3"]
        tdoa_b:
          frequency: 50
          vars: ["tdoa2.d3-4", "tdoa2.d4-5", "tdoa2.d5-6", "tdoa2.d6-7"]
        imu:  # with a camera, leave this block out
          frequency: 100
          vars: ["acc.x", "acc.y", "acc.z", "gyro.x", "gyro.y", "gyro.z"]
        aids:  # for flow_deck.yaml
          frequency: 50
          vars: ["motion.deltaX", "motion.deltaY", "range.zrange", "baro.asl"]
