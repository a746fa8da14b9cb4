// How densely each table file is read, for a secondary cache that has no listener.
//
// Under compactions, `auto` rightly admits the blocks of the small upper levels on their first miss.
// It cannot tell them from those of the last level, which take most of the writes for few hits. A
// block's key shows its file, so this can. It limits the share of cold files' blocks that get in.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <mutex>

#include "blocks.h"

namespace nvtier {

// Its figures are estimates. No thread waits for another: it drops its update instead.
class Heat {
 public:
  enum class Verdict { kHot, kCold, kWithheld };

  explicit Heat(uint64_t capacity) : capacity_(static_cast<int64_t>(capacity)) {}

  void NoteRead(BlockId block) {
    thread_local unsigned reads = 0;
    const bool is_tick = ++reads % kTickReads == 0;
    if (is_tick) Survey(shards_[++ticks_ % kShards]);
    Visit(block.file, [&](File& file) {
      const double now = Now();
      if (file.id != block.file) file = {block.file, block.place, 0, now, now, 0, false};
      file.varying_bits |= file.first_place ^ block.place;
      file.last_read = now;
      if (++file.reads == kMostReads) file.reads /= 2, file.since = (file.since + now) / 2;
      if (is_tick && file.reads >= kLeastReads) {
        const double density = file.LogDensity(now), mean = mean_log_density_;
        mean_log_density_ = mean + (density - mean) / std::min(++samples_, kMeanSamples);
      }
    });
  }

  void NoteCompacted(BlockId block) {
    Visit(block.file, [&](File& file) { file.is_compacted |= file.id == block.file; });
  }

  // Whether to offer the block. If the device then takes it, call NoteAdmitted with the verdict.
  Verdict Judge(BlockId block) {
    Verdict verdict = Verdict::kHot;
    if (!IsFull()) return verdict;
    Visit(block.file, [&](const File& file) {
      const double now = Now();
      if (file.id != block.file || file.reads < kLeastReads) return;
      if (file.is_compacted && file.IsIdle(now)) {
        // It has been deleted.
        verdict = Verdict::kWithheld;
      } else if (file.LogDensity(now) < mean_log_density_ - kColdMargin) {
        verdict = Verdict::kCold;
      }
    });
    if (verdict != Verdict::kCold) return verdict;
    // If the files fit, there is nothing to choose between.
    const double fit = static_cast<double>(capacity_) / std::max<int64_t>(read_bytes_, 1);
    const double share = std::clamp(fit * fit, kLeastColdShare, 1.0);
    if (credit_ < kMostCredit) credit_ += std::lround(share * kBlockCredit);
    return credit_ >= kBlockCredit ? verdict : Verdict::kWithheld;
  }

  // Only an admitted block is charged, so a rule that is strict by itself sees every offer.
  void NoteAdmitted(Verdict verdict, size_t bytes) {
    if (verdict == Verdict::kCold) credit_ -= kBlockCredit;
    if (!IsFull()) admitted_bytes_ += static_cast<int64_t>(bytes);
  }

 private:
  static constexpr unsigned kSlotBits = 14, kFilesPerShard = 64;
  static constexpr unsigned kShards = (1 << kSlotBits) / kFilesPerShard;
  // The clock counts the reads of all files, in steps of this many.
  static constexpr unsigned kTickReads = 64;
  // A file is not judged on fewer reads. At the most, the older half is forgotten.
  static constexpr uint32_t kLeastReads = 4, kMostReads = 128;
  // A file is idle when it has gone without this many of the reads that it should have had.
  static constexpr double kIdleReads = 8;
  static constexpr uint64_t kMeanSamples = 128;
  // A cold file's density is a fifth below that of the average read's file, or lower.
  static constexpr double kColdMargin = 0.3;
  static constexpr double kLeastColdShare = 0.3;
  static constexpr int64_t kBlockCredit = 100, kMostCredit = 64 * kBlockCredit;

  struct File {
    // A place holds a quarter of the block's offset, so the bits that vary show the size, within a
    // factor of two.
    double Bytes() const { return 3 * std::exp2(64 - __builtin_clzll(varying_bits | 1)); }
    double Rate(double until) const { return reads / (until - since + kTickReads); }
    double LogDensity(double now) const { return std::log2(Rate(now) / Bytes()); }
    bool IsIdle(double now) const {
      return (now - last_read - kTickReads) * Rate(last_read) > kIdleReads;
    }

    uint64_t id, first_place, varying_bits;
    double since, last_read;
    uint32_t reads;
    bool is_compacted;
  };

  // A file takes over the slot of any other that has the same hash.
  struct alignas(64) Shard {
    std::mutex mutex;
    std::array<File, kFilesPerShard> files = {};
    int64_t read_bytes = 0;
  };

  double Now() const { return static_cast<double>(ticks_ * kTickReads); }

  // The bytes are counted before compression, which about halves them.
  bool IsFull() const { return admitted_bytes_ / 2 >= capacity_; }

  template <typename Visitor>
  void Visit(uint64_t file, const Visitor& visit) {
    // The files of one database differ in the top bits.
    const uint64_t hash = file * 0x9e3779b97f4a7c15 >> (64 - kSlotBits);
    Shard& shard = shards_[hash / kFilesPerShard];
    const std::unique_lock lock(shard.mutex, std::try_to_lock);
    if (lock) visit(shard.files[hash % kFilesPerShard]);
  }

  void Survey(Shard& shard) {
    const std::unique_lock lock(shard.mutex, std::try_to_lock);
    if (!lock) return;
    const double now = Now();
    int64_t bytes = 0;
    for (const File& file : shard.files) {
      if (file.reads == 0 || file.IsIdle(now)) continue;
      bytes += static_cast<int64_t>(std::min(file.Bytes(), static_cast<double>(capacity_)));
    }
    read_bytes_ += bytes - shard.read_bytes;
    shard.read_bytes = bytes;
  }

  const int64_t capacity_;
  std::array<Shard, kShards> shards_;
  std::atomic<uint64_t> ticks_{0}, samples_{0};
  std::atomic<double> mean_log_density_{0};
  // The size of the files that are being read.
  std::atomic<int64_t> read_bytes_{0};
  alignas(64) std::atomic<int64_t> admitted_bytes_{0};
  alignas(64) std::atomic<int64_t> credit_{0};
};

}  // namespace nvtier
