#include "listener.h"

#include <algorithm>
#include <cstring>
#include <map>
#include <mutex>
#include <utility>

#include "job.h"
#include "rocksdb/db.h"
#include "warn.h"

namespace nvtier {
namespace {

// We never hear of the end of a closed database's files and column families. With more than this
// many of either, the listener starts afresh.
constexpr size_t kMostNames = 1 << 17;
// A flush is hot if the column family's flushed tables have had, since the last one, a read for
// every so many of its blocks.
constexpr uint64_t kBlocksPerReadOfHotFlush = 4;

Warning not_attached(
    "this database does not use the cache. RocksDB does not save its block cache with its options, "
    "and a new table factory replaces it: call Attach after LoadLatestOptions, and after setting the "
    "table factory. In Flink, set state.backend.rocksdb.memory.managed to false");

class Listener final : public rocks::EventListener {
 public:
  Listener(std::shared_ptr<Tier> tier, Surroundings db)
      : tier_(std::move(tier)), db_(std::move(db)) {}

  const char* Name() const override { return kName; }
  const Tier* tier() const { return tier_.get(); }

  // It is the one call that a listener gets while the database opens.
  bool ShouldBeNotifiedOnFileIO() override {
    if (!tier_ || tier_->block_caches == 0) not_attached.Give();
    return false;
  }

  void OnSubcompactionBegin(const rocks::SubcompactionJobInfo&) override {
    job.is_compaction = true;
    job.is_hot = false;
  }

  void OnSubcompactionCompleted(const rocks::SubcompactionJobInfo&) override {
    job.is_compaction = job.is_hot = false;
  }

  void OnTableFileCreationStarted(const rocks::TableFileCreationBriefInfo& table) override {
    if (job.is_compaction) return;
    job.is_hot = false;
    if (!tier_ || table.reason != rocks::TableFileCreationReason::kFlush) return;
    const std::lock_guard lock(mutex_);
    const Flushes& flushes = Entry(flushes_, {table.db_name, table.cf_name});
    job.is_hot = flushes.reads->exchange(0) * kBlocksPerReadOfHotFlush >= flushes.last_blocks;
  }

  void OnTableFileCreated(const rocks::TableFileCreationInfo& table) override {
    if (!job.is_compaction) job.is_hot = false;
    if (!tier_) return;
    ReadBackHotBlocks(table, db_);
    const uint64_t file = table.status.ok() ? FileIdOf(table.table_properties) : 0;
    if (file == 0) return;
    const std::lock_guard lock(mutex_);
    Entry(files_, FileName(table.db_name, table.file_path)) = file;
    if (table.reason == rocks::TableFileCreationReason::kFlush) {
      Flushes& flushes = Entry(flushes_, {table.db_name, table.cf_name});
      flushes.last_blocks = table.table_properties.num_data_blocks;
      tier_->files().CountReads(file, flushes.reads);
    }
  }

  // Its inputs may be from before a restart.
  void OnCompactionCompleted(rocks::DB* db, const rocks::CompactionJobInfo& compaction) override {
    const std::lock_guard lock(mutex_);
    for (const auto& [path, properties] : compaction.table_properties) {
      if (const uint64_t file = properties ? FileIdOf(*properties) : 0) {
        Entry(files_, FileName(db->GetName(), path)) = file;
      }
    }
  }

  void OnTableFileDeleted(const rocks::TableFileDeletionInfo& table) override {
    std::unique_lock lock(mutex_);
    const auto known = files_.extract(FileName(table.db_name, table.file_path));
    lock.unlock();
    if (!tier_ || !known) return;
    for (const BlockId block : tier_->files().Delete(known.mapped())) tier_->Remove(block);
  }

 private:
  // That of a database, and of something in it.
  using Names = std::pair<std::string, std::string>;

  struct Flushes {
    Files::Counter reads = std::make_shared<std::atomic<uint64_t>>(0);
    uint64_t last_blocks = 0;
  };

  // RocksDB spells a file's directory in more than one way.
  static Names FileName(const std::string& db, const std::string& path) {
    return {db, path.substr(path.rfind('/') + 1)};
  }

  template <typename Value>
  static Value& Entry(std::map<Names, Value>& map, const Names& names) {
    if (map.size() > kMostNames) map.clear();
    return map[names];
  }

  const std::shared_ptr<Tier> tier_;
  const Surroundings db_;
  std::mutex mutex_;
  std::map<Names, uint64_t> files_;
  std::map<Names, Flushes> flushes_;
};

}  // namespace

void Listen(std::shared_ptr<Tier> tier, Owner owner, rocks::DBOptions* options) {
  const auto is_replaced = [&](const std::shared_ptr<rocks::EventListener>& listener) {
    if (!listener || listener->Name() != &kName[0]) return false;
    const Tier* const its_tier = static_cast<const Listener&>(*listener).tier();
    // Another device may be serving another column family.
    return !its_tier || its_tier == tier.get() || its_tier->block_caches == 0;
  };
  auto& listeners = options->listeners;
  listeners.erase(std::remove_if(listeners.begin(), listeners.end(), is_replaced), listeners.end());
  tier->tracks_files = true;
  listeners.push_back(std::make_shared<Listener>(
      std::move(tier), Surroundings{options->env, options->statistics, std::move(owner)}));
}

std::unique_ptr<rocks::EventListener> NewDetachedListener() {
  return std::make_unique<Listener>(nullptr, Surroundings{});
}

}  // namespace nvtier
