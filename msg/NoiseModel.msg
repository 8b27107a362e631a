# The mixtures of all pairs heard so far, sorted by their ids.
std_msgs/Header header
PairMixture[] mixtures
