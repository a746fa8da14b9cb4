// Puts an nvtier cache behind RocksDB's block cache.
#pragma once

#include <string>

#include "nvtier.h"
#include "rocksdb/options.h"

namespace nvtier {

// Gives `options` a block cache of the URI's `block_cache` bytes, with nvtier behind it. It also has
// the blocks of deleted files freed, the hot part of new files warmed, and blocks that were read
// without their checksum kept off the device.
//
//   rocksdb::Status status = nvtier::Attach("nvtier:///fast/c.nv?size=100GiB&block_cache=1GiB", &options);
//
// Call it last: after the table factory, whose other settings it keeps, and after `env`, `comparator`
// and `statistics`. Calls with the same URI share both caches. A failure leaves `options` as they were.
//
// This form is for column families. Give the database's options and each family's, together or in
// calls of their own with null for the other.
inline ROCKSDB_NAMESPACE::Status Attach(const std::string& uri,
                                        ROCKSDB_NAMESPACE::DBOptions* db_options,
                                        ROCKSDB_NAMESPACE::ColumnFamilyOptions* family_options) {
  using ROCKSDB_NAMESPACE::Status;
  if (uri.find('\0') != std::string::npos) return Status::InvalidArgument("the URI holds a NUL");
  Status status;
  const nvtier_text_fn refuse = [](void* out, const char* reason) {
    *static_cast<Status*>(out) = Status::InvalidArgument(reason);
  };
  nvtier_rocksdb_attach(uri.c_str(), nullptr, db_options, family_options, refuse, &status);
  return status;
}

inline ROCKSDB_NAMESPACE::Status Attach(const std::string& uri,
                                        ROCKSDB_NAMESPACE::Options* options) {
  return Attach(uri, options, options);
}

}  // namespace nvtier
