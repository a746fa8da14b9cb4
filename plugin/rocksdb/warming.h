// Puts the hot blocks of a new table on the device, so that readers do not miss them one by one.
//
// Each entry of a block votes with the heat of its job. A compaction is hot while the block that it
// last read is in DRAM, or is on the device and in demand; see Tier::NoteCompacted. The listener
// judges a flush as a whole.
//
// Where RocksDB can insert the blocks that it builds into the block cache, they are taken there.
// Otherwise the hot ones are read back from the finished file.
#pragma once

#include <memory>

#include "release.h"
#include "rocksdb/listener.h"
#include "rocksdb/table.h"
#include "tier.h"

namespace nvtier {

// Keeps the options' `env` and `comparator` alive. It is null where that is the host's duty.
using Owner = std::shared_ptr<void>;

// Sets a column family up for warming, in place of any earlier call. Without a `tier`, it undoes that.
void WarmNewTables(std::shared_ptr<Tier> tier, Owner owner, rocks::ColumnFamilyOptions* family,
                   rocks::BlockBasedTableOptions* table);

// What reading a table takes from its database.
struct Surroundings {
  rocks::Env* env;
  std::shared_ptr<rocks::Statistics> statistics;
  Owner owner;
};

// This thread has finished a table, or failed to.
void ReadBackHotBlocks(const rocks::TableFileCreationInfo& table, const Surroundings& db);

}  // namespace nvtier
