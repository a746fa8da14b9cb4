# For RocksDB's own build. Link this directory to plugin/nvtier in its tree, and run
# `make ROCKSDB_PLUGINS=nvtier`. Its CMake build takes the next two lines from here too.
nvtier_SOURCES = rocksdb.cc
nvtier_FUNC = nvtier_register_factories
nvtier_HEADERS = include/nvtier.h include/nvtier_rocksdb.h

# RocksDB's link rules cannot be given a prerequisite from here, so cargo runs while this is read.
nvtier_TARGET_DIR ?= $(realpath plugin/nvtier)/../target
ifeq ($(filter clean%,$(MAKECMDGOALS)),)
$(shell cd -P plugin/nvtier && MAKEFLAGS= cargo build --release --target-dir $(nvtier_TARGET_DIR) >&2)
ifneq ($(.SHELLSTATUS),0)
$(error cargo could not build nvtier)
endif
endif
nvtier_LDFLAGS = $(nvtier_TARGET_DIR)/release/libnvtier_plugin.a -ldl -lm -lpthread
