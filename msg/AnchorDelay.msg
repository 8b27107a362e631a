# The learned distribution of the extra path to one anchor. Obstacles make it positive.
int32 id
float64[] weights  # one for each Gaussian component; they sum to one
float64[] means    # in metres
float64[] sigmas   # standard deviations, in metres
