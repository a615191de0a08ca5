PYTHON ?= python3

# tox is installed inside the checkout, so nothing needs root.
VENV = .tox/tox
TOX = $(VENV)/bin/python -m tox

.PHONY: test test-slow test-matrices test-nova33 test-nova-suite test-browser \
    test-on-copy test-coordination test-stack test-faults bench-service stack unstack \
    demo genconfig env clean

test: $(VENV)/ready
	$(TOX) run -e dev

test-slow: env
	.tox/dev/bin/pytest -n 2 -m slow tests/functional

# test-slow runs a sample of the matrices of faults.
test-matrices: env
	DISK_FAULT_STRIDE=1 DISKANTI_EVERY_FAULT=1 .tox/dev/bin/pytest -n 2 --dist load \
	    tests/functional/test_disk_faults.py tests/functional/test_lost_answers.py \
	    tests/functional/test_drive_move_faults.py tests/functional/test_recovery_kills.py

# The scheduler's tests again, planned on a copy of the cloud however small it is.
ON_COPY = backends batching claim_edges disks faults group_recheck groups hosts \
    isolation lookahead moves numa_pci odd_input queue weighers
test-on-copy: env
	DISKANTI_ON_COPY=1 .tox/dev/bin/pytest -n 2 -m "not whole_reading" \
	    $(ON_COPY:%=tests/functional/test_%.py)

test-nova33: $(VENV)/ready
	$(TOX) run -e nova33

test-nova-suite: env
	.tox/dev/bin/python -m tests.nova_suite $(ARGS)

test-browser: $(VENV)/ready
	@command -v chromium >/dev/null || { apt-get update -qq && \
	    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends chromium; } || \
	    { echo 'Install Chromium, or run this as root on Debian.' >&2; exit 1; }
	$(TOX) run -e browser

# These tests mostly wait, so six processes suit two cores. Those that load Nova's test
# base need processes of their own.
test-coordination: env
	@command -v redis-server >/dev/null || { apt-get update -qq && \
	    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends redis-server; } || \
	    { echo 'Install redis-server, or run this as root on Debian.' >&2; exit 1; }
	.tox/dev/bin/pytest -n 6 --dist worksteal tests/coordination \
	    --ignore tests/coordination/test_schedulers.py
	.tox/dev/bin/pytest -n 2 tests/coordination/test_schedulers.py

# These four need root: see doc/stack.rst.
test-stack:
	tools/stack/ctl test

test-faults:
	tools/stack/ctl faults

stack:
	tools/stack/ctl up

unstack:
	tools/stack/ctl down

# It starts its own MariaDB, RabbitMQ and Redis: see doc/scale.rst.
bench-service: $(VENV)/ready
	$(TOX) run -e bench-service -- $(ARGS)

demo: env
	.tox/dev/bin/python -m nova_diskanti.demo

genconfig: env
	.tox/dev/bin/oslo-config-generator --config-file etc/oslo-config-generator.conf

env: $(VENV)/ready
	$(TOX) run -e dev --notest

# Debian and Ubuntu ship Python without ensurepip. Their own pip then serves.
$(VENV)/ready:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	    { echo 'Python 3.11 or later is needed: try make PYTHON=python3.11' >&2; exit 1; }
	@echo 'Installing tox in $(VENV)'
	@if $(PYTHON) -c 'import ensurepip' 2>/dev/null; then \
	    $(PYTHON) -m venv --clear $(VENV) && \
	    $(VENV)/bin/python -m pip install -q 'tox>=4.12'; \
	elif $(PYTHON) -c 'import pip' 2>/dev/null; then \
	    $(PYTHON) -m venv --clear --without-pip $(VENV) && \
	    $(PYTHON) -m pip --python $(VENV)/bin/python install -q 'tox>=4.12'; \
	else \
	    echo '$(PYTHON) has neither ensurepip nor pip: install python3-venv' >&2; exit 1; \
	fi
	@touch $@

clean:
	@test ! -e .stack || { echo "Run make unstack first." >&2; exit 1; }
	rm -rf .tox build doc/_build *.egg-info
