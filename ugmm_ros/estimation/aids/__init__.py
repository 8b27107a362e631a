"""Sensors beside UWB and the motion's own: optical flow, a height, a barometer, a spare IMU."""
