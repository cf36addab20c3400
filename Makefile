# `make help` lists the targets. PG_CONFIG picks the server, as for any PostgreSQL extension.

PG_CONFIG ?= pg_config
CARGO ?= cargo
export PG_CONFIG

# These are evaluated on use, because `scripts/setup` may have yet to install pg_config.
PRINT_MAJOR = $(PG_CONFIG) --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/'
MAJOR = $(shell $(PRINT_MAJOR))
LIBRARY_DIR = $(DESTDIR)$(shell $(PG_CONFIG) --pkglibdir)
EXTENSION_DIR = $(DESTDIR)$(shell $(PG_CONFIG) --sharedir)/extension
PG_REGRESS = $(dir $(shell $(PG_CONFIG) --pgxs))../test/regress/pg_regress
FOR_SERVER = PGRX_PG_CONFIG_PATH="$$(command -v $(PG_CONFIG))"
SUDO ?= $(if $(DESTDIR),,$(shell test -w "$(LIBRARY_DIR)" || echo sudo))

SOURCES := Cargo.toml Cargo.lock $(shell find src -name '*.rs')
REGRESS := $(sort $(basename $(notdir $(wildcard pg_test/sql/*.sql))))
PAIRS ?= 20000000
SECONDS ?= 600

.PHONY: all install uninstall installcheck test test-versions test-long fuzz lint demo bench package clean help

all: ## build the library
	@scripts/setup build
	@$(MAKE) --no-print-directory "target/pg$$($(PRINT_MAJOR))/pg_regram.so"

# A file target, so that `sudo make install` after `make` needs no cargo.
target/pg%/pg_regram.so: $(SOURCES)
	$(FOR_SERVER) $(CARGO) build --locked --release --features pg$*
	@mkdir -p $(@D)
	@cp target/release/libpg_regram.so $@

install: all ## install into the server of PG_CONFIG, under DESTDIR if that is set
	$(SUDO) install -d "$(LIBRARY_DIR)" "$(EXTENSION_DIR)"
	$(SUDO) install -m 755 target/pg$(MAJOR)/pg_regram.so "$(LIBRARY_DIR)"
	$(SUDO) install -m 644 pg_regram.control sql/pg_regram--*.sql "$(EXTENSION_DIR)"

uninstall: ## remove what install added
	$(SUDO) rm -f "$(LIBRARY_DIR)/pg_regram.so" "$(EXTENSION_DIR)"/pg_regram.control "$(EXTENSION_DIR)"/pg_regram--*.sql

installcheck: ## run the pg_regress tests against a running server, found by PGHOST and PGPORT
	@mkdir -p target/regress-pg$(MAJOR)
	"$(PG_REGRESS)" --bindir="$$($(PG_CONFIG) --bindir)" --inputdir=pg_test --outputdir=target/regress-pg$(MAJOR) \
		--dbname=contrib_regression --encoding=UTF8 --no-locale --load-extension=pg_regram $(REGRESS)

test: ## run the unit, property, pg_regress and server tests; ONLY=name picks some
	@scripts/setup test
	@$(MAKE) --no-print-directory all
	$(CARGO) test --locked --workspace -- $(ONLY)

test-versions: ## fetch PostgreSQL 16 and 18, run the tests on both, then pg_upgrade and a fresh clone
	@scripts/setup versions
	$(MAKE) test PG_CONFIG="$$(scripts/fetch-server 16)"
	$(MAKE) test PG_CONFIG="$$(scripts/fetch-server 18)"
	NEW_PG_CONFIG="$$(scripts/fetch-server 18)" $(MAKE) test ONLY="--ignored"

test-long: ## run the differential test on PAIRS pattern-subject pairs, from SEED or the clock
	PAIRS=$(PAIRS) SEED=$(or $(SEED),$(shell date +%s)) $(MAKE) test ONLY="--nocapture differential::"

fuzz: ## run each cargo-fuzz target for SECONDS
	scripts/fuzz $(SECONDS)

lint: ## check formatting, clippy and shellcheck
	@scripts/setup lint
	$(CARGO) fmt --all --check
	$(CARGO) fmt --check --manifest-path fuzz/Cargo.toml
	$(FOR_SERVER) $(CARGO) clippy --locked --workspace --all-targets \
		--features "pg$$($(PRINT_MAJOR))" -- -D warnings
	$(CARGO) clippy --manifest-path fuzz/Cargo.toml --target-dir target -- -D warnings
	shellcheck .ci/run scripts/*

demo: ## search real text on a throwaway server, beside pg_trgm and a sequential scan
	@scripts/setup demo
	@$(MAKE) --no-print-directory all
	@$(CARGO) run --locked -p bench -- demo

bench: ## run the benchmark; PARTS="gin gist functions writes clients overhead scale" picks some
	@scripts/setup bench
	@$(MAKE) --no-print-directory all
	@$(CARGO) run --locked -p bench -- $(PARTS)

package: all ## make a .deb and a tarball in target/packages
	scripts/package

clean: ## remove all that was built or fetched
	rm -rf target fuzz/target

help: ## list the targets
	@sed -nE 's/^([a-z-]+):.*## (.*)/\1\t\2/p' Makefile | expand -t 16
