"""The largest inputs that are accepted. All lie well above real use."""

MAX_ANCHORS = 2048
MAX_SURVEYED_ANCHORS = 256
MAX_ANCHOR_ID = 2**31 - 1
MAX_PAIRS = 32_768
MAX_COORDINATE_M = 1e5
MAX_RATE_HZ = 20_000
MAX_DURATION_S = 24 * 3600
MAX_SURVEY_S = 1800  # of all recordings together
MAX_SMALL_FILE_BYTES = 1 << 20  # anchor and parameters files
MAX_NOISE_MODEL_BYTES = 16 << 20
MAX_LOG_BYTES = 1 << 30  # micro-SD logs, CSV and TUM files, and one chunk of a bag
MAX_METADATA_BYTES = 16 << 20  # a bag's metadata.yaml
MAX_MESSAGES = 100_000_000  # of odometry, IMU and UWB in one recording
MAX_MEMORY_BYTES = 8_000_000_000  # that one recording may be expected to take
MAX_LIST_ITEMS = 1024  # in one list of a UWB message
MAX_MAP_CELLS = 64_000_000  # 400 m square, at 5 cm
MAX_TAGS = 16
MAX_YAML_DEPTH = 32
MAX_YAML_ALIASED_VALUES = 100_000
MAX_PLANNED_M = 1000.0  # along one side of a space
MAX_ADDED_ANCHORS = 256
