# A Crazyflie with a Loco deck and a Flow deck, set up as in crazyflies.yaml. Copy this file, change
# cf231 to your robot's name, and pass it as config:=.
/**:
  ros__parameters:
    lever_arm: [0.0, 0.0, 0.0]  # the Loco deck's antenna from the IMU: forward, left, up, in m
    input:
      odometry_topic: none  # the Crazyflie's own estimate already contains the UWB
      imu_topic: cf231/imu
      flow_topic: cf231/aids  # whose height and barometer are used too
      uwb_topics: [cf231/tdoa_a, cf231/tdoa_b]
      log_variables:
        - tdoa2.d7-0 tdoa2.d0-1 tdoa2.d1-2 tdoa2.d2-3
        - tdoa2.d3-4 tdoa2.d4-5 tdoa2.d5-6 tdoa2.d6-7
        - acc.x acc.y acc.z gyro.x gyro.y gyro.z
        - motion.deltaX motion.deltaY range.zrange baro.asl
