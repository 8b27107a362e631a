"""ROS bags: their storage, whole or damaged, and writing one."""
