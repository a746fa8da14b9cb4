// The whole RocksDB plug-in as one unit, so that RocksDB's headers are compiled once. Each file
// includes only those above it.

// clang-format off
#include "rocksdb/warn.cc"
#include "rocksdb/pairing.cc"
#include "rocksdb/settings.cc"
#include "rocksdb/blocks.cc"
#include "rocksdb/files.cc"
#include "rocksdb/tier.cc"
#include "rocksdb/checksums.cc"
#include "rocksdb/secondary_cache.cc"
#include "rocksdb/handover.cc"
#include "rocksdb/block_cache.cc"
#include "rocksdb/warming.cc"
#include "rocksdb/listener.cc"
#include "rocksdb/factories.cc"
#include "rocksdb/attach.cc"
