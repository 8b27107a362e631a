# One time difference of arrival, stamped when it was measured.
std_msgs/Header header
int32 id_a
int32 id_b
float64 tdoa  # distance to anchor id_b minus distance to anchor id_a, in metres
