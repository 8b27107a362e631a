# What the published pose is good for. It follows from the protection levels.
uint8 STARTING=0        # no usable position yet; only a reset brings it back
uint8 TRACKING=1        # position and yaw are known, from UWB and a motion sensor
uint8 UWB_ONLY=2        # a usable position, but yaw or height is unknown, or no motion sensor carries it
uint8 DEAD_RECKONING=3  # no usable UWB, so the bounds grow
uint8 LOST=4            # the position is useless, or a finding is bad

std_msgs/Header header
uint8 state
string reason  # the state in plain words
