# Each target sets up what it needs: .venv and, where ROS can be had, install/.
SHELL := bash
PYTHON ?= python3
BIN := .venv/bin
WITH_ROS := . $(BIN)/activate; if [ -f build/ros-ready ]; then . install/setup.bash; fi;
# One worker plays in real time, and two fill the cores behind it.
WORKERS := --numprocesses 3 --dist loadgroup --no-loadscope-reorder
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-humble lint bench docs setup clean

demo: setup
	@$(WITH_ROS) python -m scripts.demo

test: setup lint
	$(WITH_ROS) python -m pytest $(WORKERS) $(ARGS)

test-humble:
	bash scripts/test_humble.sh $(WORKERS) $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: setup
	$(WITH_ROS) python -m benchmarks $(ARGS)

docs: .venv/ready
	$(BIN)/python scripts/parameter_page.py > docs/parameters.md

setup: .venv/ready
	@mkdir -p build && rm -f build/ros-ready
	@echo "Building the ROS 2 package; the first time takes a few minutes."
	@if bash scripts/build_ros.sh > build/ros.log 2>&1; then touch build/ros-ready; else \
	  tail -n 20 build/ros.log; \
	  echo "ROS 2 cannot be had here (see build/ros.log), so only the offline part will run."; \
	  echo "It takes a sourced ROS, or Linux x86_64 with cmake, g++ and Python's headers."; \
	fi

# A sourced ROS needs the system's Python packages.
.venv/ready: pyproject.toml setup.py requirements/dev.txt requirements/test.txt
	$(PYTHON) -m venv $(if $(ROS_DISTRO),--system-site-packages) .venv
	$(BIN)/pip install --quiet --requirement requirements/dev.txt
	$(BIN)/python -m compileall -q ugmm_ros
	@touch $@

clean:
	rm -rf build install log
