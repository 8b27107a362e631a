# The learned distribution of the noise of one pair of anchors, with id_a < id_b.
int32 NO_ANCHOR=-1  # id_a of the two-way ranges to anchor id_b

int32 id_a
int32 id_b
float64[] weights  # one for each Gaussian component; they sum to one
float64[] means    # in metres
float64[] sigmas   # standard deviations, in metres
uint64 samples     # how many measurements the mixture rests on
