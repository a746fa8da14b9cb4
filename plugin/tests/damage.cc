// Checks every value of two databases that share a cache, while its file is being damaged and they
// compact. It makes its files in the current directory.

#include <fcntl.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <random>
#include <thread>

#include "../include/nvtier.h"
#include "check.h"
#include "rocksdb/convenience.h"
#include "rocksdb/db.h"
#include "rocksdb/filter_policy.h"
#include "rocksdb/secondary_cache.h"
#include "rocksdb/table.h"

using namespace ROCKSDB_NAMESPACE;

namespace {

constexpr int kKeys = 4000;
constexpr int kBatch = 16;
constexpr int kLeastRounds = 3;
constexpr size_t kBlockCacheBytes = 128 << 10;
constexpr off_t kCacheBytes = 3 << 20;

void Ok(const Status& status) {
  if (!status.ok()) fprintf(stderr, "%s\n", status.ToString().c_str());
  CHECK(status.ok());
}

std::string KeyOf(int number) { return std::to_string(1000000 + number); }

// Both databases have the same keys, so a block served to the wrong one shows.
class Database {
 public:
  Database(std::string name, std::shared_ptr<Cache> block_cache) : name_(std::move(name)) {
    BlockBasedTableOptions table;
    table.block_cache = std::move(block_cache);
    table.cache_index_and_filter_blocks = true;
    table.filter_policy.reset(NewBloomFilterPolicy(10));
    Options options;
    options.create_if_missing = options.error_if_exists = true;
    options.compression = kLZ4Compression;
    options.write_buffer_size = options.target_file_size_base = 256 << 10;
    options.max_file_opening_threads = 1;
    options.table_factory.reset(NewBlockBasedTableFactory(table));
#if ROCKSDB_MAJOR < 8
    DB* db = nullptr;
    Ok(DB::Open(options, name_, &db));
    db_.reset(db);
#else
    Ok(DB::Open(options, name_, &db_));
#endif
    Rewrite();
  }

  // Gives every key its next version, and compacts.
  void Rewrite() {
    const int version = ++begun_;
    WriteOptions quick;
    quick.disableWAL = true;
    for (int key = 0; key < kKeys; ++key) Ok(db_->Put(quick, KeyOf(key), ValueOf(key, version)));
    finished_ = version;
    Ok(db_->CompactRange({}, nullptr, nullptr));
  }

  // Reads every value three ways, and returns how many that made.
  int Verify(std::mt19937& random) const {
    const int oldest = finished_;
    auto check = [&](int key, const Slice& value) {
      int version = begun_;
      while (version >= oldest && value != ValueOf(key, version)) --version;
      CHECK(version >= oldest);
    };
    std::vector<int> order(kKeys);
    for (int key = 0; key < kKeys; ++key) order[key] = key;
    std::shuffle(order.begin(), order.end(), random);

    for (int first = 0; first < kKeys; first += kBatch) {
      std::string names[kBatch];
      Slice keys[kBatch];
      PinnableSlice values[kBatch];
      Status statuses[kBatch];
      for (int i = 0; i < kBatch; ++i) keys[i] = names[i] = KeyOf(order[first + i]);
      db_->MultiGet({}, db_->DefaultColumnFamily(), kBatch, keys, values, statuses);
      for (int i = 0; i < kBatch; ++i) Ok(statuses[i]), check(order[first + i], values[i]);
    }
    for (const int key : order) {
      std::string value;
      Ok(db_->Get({}, KeyOf(key), &value));
      check(key, value);
    }
    const std::unique_ptr<Iterator> scan(db_->NewIterator({}));
    int key = 0;
    for (scan->SeekToFirst(); scan->Valid(); scan->Next(), ++key) {
      CHECK(scan->key() == KeyOf(key));
      check(key, scan->value());
    }
    Ok(scan->status());
    CHECK(key == kKeys);
    return 3 * kKeys;
  }

 private:
  // Half of it repeats, so that it compresses.
  std::string ValueOf(int key, int version) const {
    std::string half = name_ + "/" + KeyOf(key) + "/" + std::to_string(version);
    std::minstd_rand random(std::hash<std::string>()(half));
    while (half.size() < 100) half += static_cast<char>(random() >> 8);
    return half + half;
  }

  const std::string name_;
  std::unique_ptr<DB> db_;
  std::atomic<int> begun_{0}, finished_{0};
};

// Flips a bit, zeroes a page, or puts a sound page in the wrong place.
void Damage(int file, std::mt19937& random) {
  char page[4096] = {};
  auto any_page = [&] { return static_cast<off_t>(random() % (kCacheBytes / 4096) * 4096); };
  const off_t target = any_page();
  const int how = random() % 3;
  if (how > 0) CHECK(pread(file, page, sizeof(page), how == 1 ? target : any_page()) == 4096);
  if (how == 1) page[random() % sizeof(page)] ^= 1 << random() % 8;
  CHECK(pwrite(file, page, sizeof(page), target) == 4096);
}

// Each call attaches the cache anew, as unrelated parts of a program would.
std::shared_ptr<Cache> NewBlockCache(const std::string& uri, [[maybe_unused]] bool tiered) {
#if ROCKSDB_MAJOR >= 8
  if (tiered) {
    const std::string bytes = std::to_string(kBlockCacheBytes);
    const std::string id = uri + "&block_cache=" + bytes + "&compressed_cache=" + bytes;
    Options options;
    Ok(GetOptionsFromString(Options(), "block_based_table_factory={block_cache={id=" + id + "}}",
                            &options));
    return options.table_factory->GetOptions<BlockBasedTableOptions>()->block_cache;
  }
#endif
  LRUCacheOptions lru;
  lru.capacity = kBlockCacheBytes;
  Ok(SecondaryCache::CreateFromString({}, uri, &lru.secondary_cache));
  return NewLRUCache(lru);
}

void NoValueIsWrong(const std::string& name, const std::string& options, bool tiered = false) {
  const std::string path = name + ".nv";
  const std::string uri = "nvtier://" + path + "?size=" + std::to_string(kCacheBytes) + options;
  Database one(name + "-one", NewBlockCache(uri, tiered));
  Database two(name + "-two", NewBlockCache(uri, tiered));
  nvtier_cache* const cache = nvtier_open(uri.c_str());
  const int file = open(path.c_str(), O_RDWR);
  CHECK(cache && file >= 0);

  std::atomic<bool> done{false};
  std::atomic<int> values{0}, passes{0};
  std::vector<std::thread> readers;
  for (const Database* db : {&one, &two}) {
    readers.emplace_back([&, db, seed = readers.size()] {
      for (std::mt19937 random(seed); !done; ++passes) values += db->Verify(random);
    });
  }
  std::mt19937 random(7);
  nvtier_counts counts = {};
  int rounds = 0;
  // The test proves nothing until the cache has both served blocks and met damaged ones.
  for (; rounds < kLeastRounds || counts.hits < 10000 || counts.errors < 50; ++rounds) {
    CHECK(rounds < 100);
    std::thread compactor([&] { one.Rewrite(), two.Rewrite(); });
    for (const int until = passes + 2; passes < until;) {
      // In step with the hits: much more, and the cache would give up on the device.
      const uint64_t hits = counts.hits;
      CHECK(nvtier_stats(cache, &counts, sizeof(counts)) == 0);
      for (uint64_t step = hits / 50; step < counts.hits / 50; ++step) Damage(file, random);
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
    compactor.join();
  }
  done = true;
  for (auto& reader : readers) reader.join();
  printf("     %d values right, over %d compactions, with %lu hits and %lu damaged blocks\n",
         values.load(), 2 * rounds, counts.hits, counts.errors);
  close(file);
  nvtier_close(cache);
}

void no_value_is_wrong_behind_an_lru_cache() { NoValueIsWrong("lru", "&admission=all"); }

// Without zstd's framing, only the checksum stands between a flipped bit and RocksDB.
void no_value_is_wrong_when_blocks_are_stored_as_they_are() {
  NoValueIsWrong("plain", "&uncompressed");
}

[[maybe_unused]] void no_value_is_wrong_in_a_tiered_cache() {
  NoValueIsWrong("tiered", "&admission=all", /*tiered=*/true);
}

void a_bad_option_reaches_rocksdb_by_name() {
  for (const std::string option : {"dwpd=lots", "sise", "block_cache"}) {
    std::shared_ptr<SecondaryCache> cache;
    const std::string uri = "nvtier://bad.nv?size=8MiB&" + option;
    const std::string error = SecondaryCache::CreateFromString({}, uri, &cache).ToString();
    CHECK(!cache && error.find(option) < error.find(uri));
  }
}

}  // namespace

int main() {
  RUN(a_bad_option_reaches_rocksdb_by_name);
  RUN(no_value_is_wrong_behind_an_lru_cache);
  RUN(no_value_is_wrong_when_blocks_are_stored_as_they_are);
#if ROCKSDB_MAJOR >= 8
  RUN(no_value_is_wrong_in_a_tiered_cache);
#endif
}
