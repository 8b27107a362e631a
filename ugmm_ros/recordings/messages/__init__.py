"""ROS messages, live or from a bag: their bytes, their meaning, and which topics to read."""
