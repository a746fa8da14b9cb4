// The options of a URI that are for RocksDB, and not for the cache.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace nvtier {

// src/rocksdb.rs has the same layout. A size that the URI lacks is 0.
struct Settings {
  uint64_t block_cache;
  uint64_t compressed_cache;
  bool warms;
  bool watches_checksums;
  // Whether the admission rule is `auto`.
  bool is_auto;
};

// Where the URI stands.
enum class Role { kSecondaryCache, kBlockCache };

// Checks all that can be checked before the device is touched, or sets `error`.
std::optional<Settings> ReadSettings(const std::string& uri, Role role, std::string* error);

}  // namespace nvtier
