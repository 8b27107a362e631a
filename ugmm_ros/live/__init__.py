"""From measurements as they arrive to poses that may steer. ROS is one adapter among several."""
