// An nvtier cache, in terms of RocksDB's blocks. All of our objects on one device share one Tier.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "../include/nvtier.h"
#include "blocks.h"
#include "files.h"
#include "heat.h"
#include "settings.h"

namespace nvtier {

// How a block is put to the device.
enum class Claim {
  // The admission rule decides, and nothing waits.
  kOffer,
  // It is written, at the pace of the device.
  kWarm,
};

// RocksDB is not exception-safe, so whatever fails here skips a block.
class Tier {
 public:
  // A block's tag is its CompressionType.
  static constexpr uint8_t kUncompressed = 0;

  // Returns null and sets `error` if the cache cannot be opened.
  static std::shared_ptr<Tier> Open(const std::string& uri, const Settings& settings,
                                    std::string* error);

  static nvtier_key KeyOf(BlockId block);

  nvtier_cache* cache() const { return cache_.get(); }
  Files& files() { return files_; }
  uint64_t Capacity() const;
  bool Contains(BlockId block) const;

  void Put(BlockId block, const Slice& bytes, uint8_t tag, Claim claim) noexcept;
  void Put(BlockId block, void* object, const Helper& helper, Claim claim) noexcept;
  void Remove(BlockId block);

  void NoteRead(BlockId block);
  // A compaction is reading the block. Returns whether the device has it, and readers want it.
  bool NoteCompacted(BlockId block) noexcept;

  // Whether `files` is kept up. That is of use only with a listener.
  std::atomic<bool> tracks_files{false};
  // Those that we have made, and that are still in use.
  std::atomic<int> block_caches{0};

 private:
  using Owned = std::unique_ptr<nvtier_cache, void (*)(nvtier_cache*)>;

  Tier(Owned cache, const Settings& settings);

  // With a listener, warming has already brought in the hot files' blocks.
  Heat* heat() const { return tracks_files ? nullptr : heat_.get(); }

  Heat::Verdict Judge(BlockId block, Claim claim);
  void Write(BlockId block, const Slice& bytes, uint8_t tag, Claim claim, Heat::Verdict verdict);

  const Owned cache_;
  Files files_;
  // Null if the user has chosen a rule other than `auto`.
  const std::unique_ptr<Heat> heat_;
  // How many cached blocks may still pass for hot without a hit. Each read earns one, so that data
  // which nobody reads is not warmed again at every compaction.
  std::atomic<int64_t> credit_{0};
  const int64_t most_credit_;
};

}  // namespace nvtier
