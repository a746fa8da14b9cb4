#include "settings.h"

#include "../include/nvtier.h"
#include "pairing.h"
#include "release.h"

extern "C" int nvtier_rocksdb_settings(const char* uri, nvtier::Settings* settings);

namespace nvtier {

std::optional<Settings> ReadSettings(const std::string& uri, Role role, std::string* error) {
  Settings settings = {};
  if (const std::string mismatch = ReleaseMismatch(); !mismatch.empty()) {
    *error = mismatch;
  } else if (uri.find('\0') != std::string::npos) {
    *error = "the URI holds a NUL";
  } else if (nvtier_rocksdb_settings(uri.c_str(), &settings) != 0) {
    *error = nvtier_last_error();
  } else if (role == Role::kSecondaryCache && (settings.block_cache || settings.compressed_cache)) {
    *error = "block_cache and compressed_cache apply only where the URI is the block cache";
  } else if (role == Role::kBlockCache && settings.block_cache == 0) {
    *error = "block_cache is missing: give the size of RocksDB's cache in DRAM";
  } else if (!NVTIER_SINCE(8, 9) && settings.compressed_cache) {
    *error = "compressed_cache needs RocksDB 8.9 or later";
  } else {
    return settings;
  }
  return std::nullopt;
}

}  // namespace nvtier
