"""`python -m ugmm_ros.cli` is `ugmm`."""

from ugmm_ros.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
