# One two-way range, stamped when it was measured.
std_msgs/Header header  # with several tags, a frame_id such as tag_2 tells which
int32 id
float64 range  # distance to the anchor, in metres
