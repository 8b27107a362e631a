# What has been learned about the errors. A TDOA's error is its pair's noise, plus the delay of
# anchor id_b, minus that of anchor id_a. A bias that varies with place is left out of this message.
std_msgs/Header header
PairMixture[] mixtures  # of all pairs heard so far, sorted by their ids
AnchorDelay[] delays    # sorted by id; empty if delays are not modelled
