// Which blocks the device has of each table file, so that they can be freed when it is deleted.
// The cache's own index knows a block only by a hash. This takes 4 to 8 more bytes for each.
#pragma once

#include <array>
#include <atomic>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <unordered_map>
#include <vector>

#include "blocks.h"

namespace nvtier {

class Files {
 public:
  using Counter = std::shared_ptr<std::atomic<uint64_t>>;

  // `is_cached` lets it forget blocks that have been evicted. It is called with a lock held.
  explicit Files(std::function<bool(BlockId)> is_cached) : is_cached_(std::move(is_cached)) {}

  // The device has this block.
  void Add(BlockId block);

  // A reader wants a block of this file. So it exists, if only as a checkpoint's copy.
  void NoteRead(uint64_t file);

  // Has the file's reads added to `counter`.
  void CountReads(uint64_t file, Counter counter);

  // Returns the file's blocks.
  std::vector<BlockId> Delete(uint64_t file);

  // RocksDB's cache goes on evicting a file's blocks long after the file has gone.
  bool IsDeleted(uint64_t file);

 private:
  struct File {
    // The upper half of `place` is the same throughout the first 16 GiB of a file.
    uint64_t upper_half = 0;
    std::vector<uint32_t> places;
    Counter reads;
    bool is_deleted = false;
  };

  struct alignas(64) Shard {
    std::mutex mutex;
    std::unordered_map<uint64_t, File> files;
    // The oldest first.
    std::deque<uint64_t> deleted;
    size_t files_at_next_sweep = 0;
  };

  static constexpr int kShardBits = 6;

  Shard& ShardOf(uint64_t file);
  File& Entry(Shard& shard, uint64_t file);
  void Prune(uint64_t id, File& file);

  const std::function<bool(BlockId)> is_cached_;
  std::array<Shard, 1 << kShardBits> shards_;
};

}  // namespace nvtier
