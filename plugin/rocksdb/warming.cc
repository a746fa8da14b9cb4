#include "warming.h"

#include <algorithm>
#include <cstring>
#include <utility>
#include <vector>

#include "job.h"
#include "rocksdb/comparator.h"
#include "rocksdb/sst_file_reader.h"
#include "secondary_cache.h"

namespace nvtier {
namespace {

using Prepopulate = rocks::BlockBasedTableOptions::PrepopulateBlockCache;

constexpr size_t kReadBackCacheBytes = 1 << 20;
// The rest of a larger table stays cold.
constexpr size_t kMostHotKeyBytes = 16 << 20;

// The setting that has RocksDB insert every block that it builds, in releases that have one.
template <typename Setting>
constexpr auto InsertingAll(int) -> decltype(std::optional(Setting::kFlushAndCompaction)) {
  return Setting::kFlushAndCompaction;
}
template <typename Setting>
constexpr std::optional<Setting> InsertingAll(long) {
  return std::nullopt;
}

// How one column family is warmed.
struct Method {
  std::shared_ptr<Tier> tier;
  Owner owner;
  const rocks::Comparator* comparator;
  size_t block_bytes;
  bool reads_back;
};

// The first key of each hot block of a table that is to be read back.
struct HotKeys {
  Method method;
  std::vector<std::string> keys;
};

// From the end of a table until the listener hears of it.
thread_local std::optional<HotKeys> finished_table;

// It collects no properties. It is the one object that RocksDB shows each entry of a new table.
class Ballot final : public rocks::TablePropertiesCollector {
 public:
  explicit Ballot(const Method& method) : hot_{method, {}} {
    job.inserts_new_blocks = !method.reads_back;
    job.votes = 0;
  }
  ~Ballot() override { job.inserts_new_blocks = false; }

  const char* Name() const override { return kName; }
  rocks::UserCollectedProperties GetReadableProperties() const override { return {}; }

  Status AddUserKey(const Slice& key, const Slice& value, rocks::EntryType, rocks::SequenceNumber,
                    uint64_t file_bytes) override {
    // The file does not grow while RocksDB holds blocks back to train a dictionary.
    if (file_bytes != file_bytes_ || (file_bytes == 0 && block_bytes_ >= hot_.method.block_bytes)) {
      EndBlock();
      file_bytes_ = file_bytes;
    }
    if (block_bytes_ == 0 && hot_.method.reads_back) first_key_.assign(key.data(), key.size());
    block_bytes_ += key.size() + value.size() + 1;
    job.votes += job.is_hot ? 1 : -1;
    return Status::OK();
  }

  Status Finish(rocks::UserCollectedProperties*) override {
    EndBlock();
    if (!hot_.keys.empty()) finished_table = HotKeys{hot_.method, std::move(hot_.keys)};
    return Status::OK();
  }

 private:
  void EndBlock() {
    if (hot_.method.reads_back && job.IsBlockHot() && key_bytes_ < kMostHotKeyBytes) {
      key_bytes_ += sizeof(first_key_) + first_key_.size();
      hot_.keys.push_back(first_key_);
    }
    job.votes = 0;
    block_bytes_ = 0;
  }

  HotKeys hot_;
  std::string first_key_;
  uint64_t file_bytes_ = 0;
  size_t block_bytes_ = 0;
  size_t key_bytes_ = 0;
};

class BallotFactory final : public rocks::TablePropertiesCollectorFactory {
 public:
  explicit BallotFactory(Method method) : method_(std::move(method)) {}

  const char* Name() const override { return kName; }

  rocks::TablePropertiesCollector* CreateTablePropertiesCollector(Context) override {
    return new Ballot(method_);
  }

 private:
  const Method method_;
};

// Reading them through a small cache, and emptying that, evicts each block to the device.
void ReadBack(const HotKeys& hot, const std::string& path, const Surroundings& db) {
  rocks::LRUCacheOptions lru;
  lru.capacity = kReadBackCacheBytes + 2 * hot.method.block_bytes;
  lru.num_shard_bits = 0;
  lru.secondary_cache = NewSecondaryCache(hot.method.tier, "");
  rocks::BlockBasedTableOptions table;
  table.block_cache = rocks::NewLRUCache(lru);
  rocks::Options options;
  options.env = db.env;
  options.statistics = db.statistics;
  options.comparator = hot.method.comparator;
  options.table_factory.reset(rocks::NewBlockBasedTableFactory(table));

  rocks::SstFileReader reader(options);
  if (!reader.Open(path).ok()) return;
  rocks::ReadOptions reading;
  // A seek need only touch its block. It may well fail, at a tombstone, a blob or a merge operand.
  reading.max_skippable_internal_keys = 1;
  std::unique_ptr<rocks::Iterator> cursor(reader.NewIterator(reading));
  for (const std::string& key : hot.keys) cursor->Seek(key);
  cursor.reset();
  table.block_cache->SetCapacity(0);
}

}  // namespace

void WarmNewTables(std::shared_ptr<Tier> tier, Owner owner, rocks::ColumnFamilyOptions* family,
                   rocks::BlockBasedTableOptions* table) {
  auto& factories = family->table_properties_collector_factories;
  const auto is_ours = [](const auto& it) { return it && std::strcmp(it->Name(), kName) == 0; };
  const auto end = std::remove_if(factories.begin(), factories.end(), is_ours);
  constexpr std::optional<Prepopulate> kInsertingAll = InsertingAll<Prepopulate>(0);
  if (end != factories.end() && table->prepopulate_block_cache == kInsertingAll) {
    table->prepopulate_block_cache = Prepopulate::kDisable;
  }
  factories.erase(end, factories.end());
  if (!tier) return;

  // Otherwise blocks are inserted later than their entries have voted, or by another thread.
  const auto is_in_step = [](const rocks::CompressionOptions& it) {
    return it.parallel_threads <= 1 && it.max_dict_bytes == 0;
  };
  const bool takes_inserts = kInsertingAll && is_in_step(family->compression_opts) &&
                             is_in_step(family->bottommost_compression_opts) &&
                             table->prepopulate_block_cache != Prepopulate::kFlushOnly;
  if (takes_inserts) table->prepopulate_block_cache = *kInsertingAll;
  factories.push_back(std::make_shared<BallotFactory>(
      Method{std::move(tier), std::move(owner), family->comparator,
             static_cast<size_t>(table->block_size), !takes_inserts}));
}

void ReadBackHotBlocks(const rocks::TableFileCreationInfo& table, const Surroundings& db) {
  const std::optional<HotKeys> hot = std::exchange(finished_table, std::nullopt);
  if (!hot || !table.status.ok()) return;
  // The comparator may have been set after Attach, and a seek with timestamps needs one of its own.
  const rocks::Comparator& comparator = *hot->method.comparator;
  if (table.table_properties.comparator_name != comparator.Name()) return;
  if (comparator.timestamp_size() > 0) return;
  job.warms_until = std::chrono::steady_clock::time_point::max();
  ReadBack(*hot, table.file_path, db);
  job.warms_until.reset();
}

}  // namespace nvtier
