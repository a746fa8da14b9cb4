#include "checksums.h"

#include <atomic>
#include <cstring>

namespace nvtier {
namespace {

// In earlier releases, MultiGet may verify checksums without counting them.
constexpr bool kBatchesCountChecksums = NVTIER_SINCE(9, 7);

thread_local bool awaits_checksum = false;

class ChecksumWatch final : public rocks::Statistics {
 public:
  explicit ChecksumWatch(std::shared_ptr<Statistics> next)
      : next_(std::move(next)),
        level_(next_ ? next_->get_stats_level() : rocks::kExceptHistogramOrTimers) {
    set_stats_level(level_);
  }

  const char* Name() const override { return kName; }
  const Customizable* Inner() const override { return next_.get(); }

  void recordTick(uint32_t ticker, uint64_t count) override {
    if (ticker == rocks::BLOCK_CHECKSUM_COMPUTE_COUNT) awaits_checksum = false;
    if (!next_) return;
    if (next_->get_stats_level() != get_stats_level()) AgreeOnLevel();
    next_->recordTick(ticker, count);
  }

  uint64_t getTickerCount(uint32_t ticker) const override {
    return next_ ? next_->getTickerCount(ticker) : 0;
  }
  uint64_t getAndResetTickerCount(uint32_t ticker) override {
    return next_ ? next_->getAndResetTickerCount(ticker) : 0;
  }
  void setTickerCount(uint32_t ticker, uint64_t count) override {
    if (next_) next_->setTickerCount(ticker, count);
  }
  bool getTickerMap(std::map<std::string, uint64_t>* tickers) const override {
    return next_ && next_->getTickerMap(tickers);
  }
  bool HistEnabledForType(uint32_t type) const override {
    return next_ && next_->HistEnabledForType(type);
  }
  void recordInHistogram(uint32_t type, uint64_t value) override {
    if (next_) next_->recordInHistogram(type, value);
  }
  void histogramData(uint32_t type, rocks::HistogramData* data) const override {
    next_ ? next_->histogramData(type, data) : void(*data = {});
  }
  std::string getHistogramString(uint32_t type) const override {
    return next_ ? next_->getHistogramString(type) : "";
  }
  Status Reset() override { return next_ ? next_->Reset() : Status::OK(); }

  using Statistics::ToString;
  std::string ToString() const override { return next_ ? next_->ToString() : ""; }

 private:
  // Setting the level is not a virtual call, and the application may do it on either object.
  void AgreeOnLevel() {
    const rocks::StatsLevel ours = get_stats_level();
    const rocks::StatsLevel changed = ours != level_ ? ours : next_->get_stats_level();
    level_ = changed;
    set_stats_level(changed);
    next_->set_stats_level(changed);
  }

  const std::shared_ptr<Statistics> next_;
  std::atomic<rocks::StatsLevel> level_;
};

}  // namespace

std::shared_ptr<rocks::Statistics> WatchChecksums(std::shared_ptr<rocks::Statistics> statistics) {
  if (IsChecksumWatch(statistics.get())) return statistics;
  return std::make_shared<ChecksumWatch>(std::move(statistics));
}

bool IsChecksumWatch(const rocks::Statistics* statistics) {
  return statistics && statistics->Name() == &kName[0];
}

void ExpectChecksum(const rocks::Statistics* statistics, bool is_batched) {
  awaits_checksum = IsChecksumWatch(statistics) && (!is_batched || kBatchesCountChecksums);
}

bool IsReadUnverified() { return awaits_checksum; }

}  // namespace nvtier
