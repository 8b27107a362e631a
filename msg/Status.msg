# What the published pose rests on.
uint8 STARTING=0        # position or yaw is not known yet
uint8 TRACKING=1        # UWB, and odometry or an IMU
uint8 UWB_ONLY=2        # no sound odometry or IMU
uint8 DEAD_RECKONING=3  # no usable UWB
uint8 LOST=4            # neither, or UWB contradicts the estimate

std_msgs/Header header
uint8 state
string reason  # the state in plain words
