"""What carries the pose from one keyframe to the next: odometry, an IMU, or its velocity."""
