// Tells whether RocksDB has verified the checksum of the block that it is about to cache.
//
// A block that is read with verify_checksums=false may be damaged, and on the device it would outlive
// the process and the repair of its file. A cache is not shown the read options. But RocksDB counts
// each checksum in its statistics, on the thread that missed the block and before it inserts it.
#pragma once

#include <memory>

#include "release.h"
#include "rocksdb/statistics.h"

namespace nvtier {

// Returns statistics that watch that count, and pass everything on to `statistics` if there are any.
std::shared_ptr<rocks::Statistics> WatchChecksums(std::shared_ptr<rocks::Statistics> statistics);

bool IsChecksumWatch(const rocks::Statistics* statistics);

// This thread looks for a block, and reads it from its file if that fails.
void ExpectChecksum(const rocks::Statistics* statistics, bool is_batched);

// Whether this thread has read its block without a checksum. Without a watch it is never so.
bool IsReadUnverified();

}  // namespace nvtier
