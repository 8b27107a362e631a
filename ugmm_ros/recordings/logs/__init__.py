"""Recordings that are not bags: Crazyflie micro-SD logs and UTIL's CSV."""
