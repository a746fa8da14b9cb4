// RocksDB's SecondaryCache on nvtier's C interface. That class differs between 7.8 and 11.x, in
// source and in ABI, so this is compiled for one release of RocksDB.
#pragma once

#include <memory>
#include <string>

#include "rocksdb/secondary_cache.h"
#include "rocksdb/version.h"

namespace nvtier {

namespace rocks = ROCKSDB_NAMESPACE;

// Returns null and sets `error` if the cache cannot be opened.
std::unique_ptr<rocks::SecondaryCache> OpenSecondaryCache(const std::string& uri,
                                                          std::string* error);

}  // namespace nvtier
