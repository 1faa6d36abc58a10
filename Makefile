PG_CONFIG ?= pg_config
FUZZ_SECONDS ?= 60
RECON_CACHE ?= /var/tmp/robust_recon-$(shell id -u)
override RECON_CACHE := $(abspath $(RECON_CACHE))
export RECON_CACHE

PYTHON := $(RECON_CACHE)/venv/bin/python

# $(call install_into,PG_CONFIG)
install_into = bundle=$$(scripts/build.sh "$(1)") && scripts/install.sh "$(1)" "$$bundle"

.NOTPARALLEL:
.PHONY: help demo test lint install uninstall package bench evaluate fuzz setup \
	fuzz-tables released stock private-pg15 private-pg16 private-pg18 private-client wheel \
	prove-fresh prove-pgrx prove-cargo-install prove-old-cpu

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-20s %s\n", $$1, $$2 }' Makefile

demo: private-pg18 private-client ## Repair a drifted table of real embeddings between two throwaway servers
	@scripts/setup.sh python-demo
	@$(PYTHON) -m demo

test: setup private-pg15 private-pg16 private-pg18 private-client released stock ## Run every test on PostgreSQL 15 and 18 (ARGS go to pytest)
	scripts/cargo.sh test
	$(PYTHON) -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder $(ARGS)

lint: setup ## Check the format of all code, and lint it
	@scripts/lint.sh

install: ## Build a release and install it into the server of PG_CONFIG (honours DESTDIR)
	@$(call install_into,$(PG_CONFIG))

uninstall: ## Remove the extension's files from the server of PG_CONFIG
	@scripts/uninstall.sh "$(PG_CONFIG)"

# Where set-up cannot install OpenSSL, a machine that lacks it still gets the extension's packages.
package: ## Write a tarball for PG_CONFIG into dist/, a .deb if the server is Debian's, and the wheel
	@scripts/package.sh "$(PG_CONFIG)"
	@$(MAKE) --no-print-directory wheel || ! command -v apt-get >/dev/null

wheel: ## Write the client into dist/, for pip
	@client=$$(scripts/build_client.sh) && scripts/wheel.sh "$$client"

bench: setup private-pg18 private-client ## Measure time, bytes and memory against other tools (ARGS=--help)
	@scripts/setup.sh pg18-0.1.0
	$(PYTHON) -m bench.speed $(ARGS)

evaluate: setup ## Measure the paper's guarantees, and redraw docs/evaluation.md (ARGS=--help)
	$(PYTHON) -m bench.evaluate $(ARGS)

fuzz: setup private-pg15 private-pg18 private-client released ## Run each fuzz target and generator for FUZZ_SECONDS
	@scripts/setup.sh cargo-fuzz
	@scripts/fuzz.sh $(FUZZ_SECONDS)

fuzz-tables: setup private-pg15 private-pg18 private-client released ## Repair random tables for FUZZ_SECONDS (ARGS=--help)
	$(PYTHON) -m harness.generator --seconds $(FUZZ_SECONDS) $(ARGS)

prove-fresh: ## Run demo and test in a new debootstrap root that has only Rust, make and git
	@scripts/proofs/fresh_root.sh demo test

prove-pgrx: setup ## Install with cargo pgrx install, and run the main job
	@scripts/setup.sh cargo-pgrx
	PATH="$(RECON_CACHE)/cargo/bin:$$PATH" $(PYTHON) -m pytest scripts/proofs/test_cargo_pgrx.py

prove-cargo-install: setup ## Install the client with cargo install --git, and run its main job
	$(PYTHON) -m pytest scripts/proofs/test_cargo_install.py

prove-old-cpu: setup private-pg15 ## Run the main job on an emulated CPU without AVX2
	@scripts/setup.sh qemu
	$(PYTHON) -m pytest scripts/proofs/test_old_cpu.py

setup: ## Install what the tests and benchmarks need; the other targets do this themselves
	@scripts/setup.sh compiler openssl python pg15 pg18

private-client:
	@client=$$(scripts/build_client.sh) && install -D -t $(RECON_CACHE)/client "$$client"

released:
	@scripts/setup.sh pg15-0.1.0 pg18-0.1.0

stock:
	@scripts/setup.sh pg14 pg16-managed pgbouncer

private-pg15 private-pg16 private-pg18: private-%:
	@scripts/setup.sh $*
	@unset DESTDIR; $(call install_into,$(RECON_CACHE)/$*/bin/pg_config)
