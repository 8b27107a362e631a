# One two-way range, stamped when it was measured.
std_msgs/Header header
int32 id
float64 range  # distance to the anchor, in metres
