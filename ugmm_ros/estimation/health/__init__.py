"""The one judge: records of innovations, and the status and findings that follow from them."""
