// What an entry of RocksDB's block cache is, and which file it is from.
#pragma once

#include <cstdint>
#include <optional>

#include "release.h"
#include "rocksdb/table_properties.h"

namespace nvtier {

// The two halves of RocksDB's cache key.
struct BlockId {
  // The same for all blocks of a file.
  uint64_t file;
  // A constant of the file, exclusive-or the block's offset.
  uint64_t place;
};

// Only the keys of files' blocks mean the same to the next process. RocksDB's others start with
// eight zero bytes.
std::optional<BlockId> BlockIdOf(const Slice& key);

// The `file` of a table's blocks, or 0 if its keys change with each opening.
uint64_t FileIdOf(const rocks::TableProperties& table);

enum class Kind {
  kData,
  // An index, a filter or a dictionary.
  kMetadata,
  kBlob,
  // An application's own. Its value can change, and RocksDB would not tell us.
  kForeign,
};

Kind KindOf(const Helper* helper);

inline bool IsOfTable(Kind kind) { return kind == Kind::kData || kind == Kind::kMetadata; }

}  // namespace nvtier
