# Merge this into Nav2's parameters. The localizer broadcasts map -> odom in AMCL's place.
amcl:
  ros__parameters:
    tf_broadcast: false
    set_initial_pose: true  # or waitUntilNav2Active() waits for AMCL's first pose
