// Checks every value of two databases that share a cache, while its file is being damaged and they
// compact.

#include <fcntl.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <random>
#include <thread>

#include "support.h"

namespace {

constexpr int kRewrittenKeys = 4000;
constexpr int kBatch = 16;
constexpr int kLeastRounds = 3;
constexpr off_t kCacheBytes = 3 << 20;

// Both databases have the same keys, so a block served to the wrong one shows.
class Database {
 public:
  Database(std::string name, const Options& options) : name_(std::move(name)) {
    db_ = Open(options, name_);
    Rewrite();
  }

  // Gives every key its next version, and compacts.
  void Rewrite() {
    const int version = ++begun_;
    WriteOptions quick;
    quick.disableWAL = true;
    for (int key = 0; key < kRewrittenKeys; ++key) Ok(db_->Put(quick, KeyOf(key), ValueOf(key, version)));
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
    std::vector<int> order(kRewrittenKeys);
    for (int key = 0; key < kRewrittenKeys; ++key) order[key] = key;
    std::shuffle(order.begin(), order.end(), random);

    for (int first = 0; first < kRewrittenKeys; first += kBatch) {
      std::string names[kBatch];
      Slice keys[kBatch];
      PinnableSlice values[kBatch];
      Status statuses[kBatch];
      for (int i = 0; i < kBatch; ++i) keys[i] = names[i] = KeyOf(order[first + i]);
      db_->MultiGet({}, db_->DefaultColumnFamily(), kBatch, keys, values, statuses);
      for (int i = 0; i < kBatch; ++i) {
        Ok(statuses[i]);
        check(order[first + i], values[i]);
      }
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
    CHECK(key == kRewrittenKeys);
    return 3 * kRewrittenKeys;
  }

 private:
  std::string ValueOf(int key, int version) const { return ::ValueOf(key, version, name_); }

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

using SetUp = std::function<void(const std::string& uri, Options& options)>;

void NoValueIsWrong(const std::string& name, const std::string& settings, const SetUp& set_up) {
  const std::string path = name + ".nv";
  const std::string uri = "nvtier://" + path + "?size=" + std::to_string(kCacheBytes) + settings;
  // Each database sets the cache up anew, as unrelated parts of a program would.
  const auto options = [&] {
    BlockBasedTableOptions table;
    table.cache_index_and_filter_blocks = true;
    table.filter_policy.reset(NewBloomFilterPolicy(10));
    Options options = OptionsWith(table);
    options.write_buffer_size = options.target_file_size_base = 256 << 10;
    set_up(uri, options);
    return options;
  };
  Database one(name + "-one", options());
  Database two(name + "-two", options());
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

void no_value_is_wrong_behind_an_lru_cache() {
  NoValueIsWrong("lru", "&admission=all&compression=zstd", UseAsSecondaryCache);
}

// Without a codec's framing, only the checksum stands between a flipped bit and RocksDB.
void no_value_is_wrong_when_blocks_are_stored_as_they_are() {
  NoValueIsWrong("plain", "&compression=none", UseAsSecondaryCache);
}

void no_value_is_wrong_when_attached() {
  NoValueIsWrong("attached", "", [](const std::string& uri, Options& options) {
    Ok(nvtier::Attach(uri + "&block_cache=128KiB", &options));
  });
}

#if NVTIER_SINCE(8, 9)
void no_value_is_wrong_in_a_tiered_cache() {
  NoValueIsWrong("tiered", "&admission=all", [](const std::string& uri, Options& options) {
    Ok(nvtier::Attach(uri + "&block_cache=128KiB&compressed_cache=128KiB", &options));
  });
}

void no_value_is_wrong_behind_a_clock_cache() {
  NoValueIsWrong("clock", "&admission=all", [](const std::string& uri, Options& options) {
    HyperClockCacheOptions clock(kSmallCacheBytes, /*estimated_entry_charge=*/4096);
    Ok(SecondaryCache::CreateFromString({}, uri, &clock.secondary_cache));
    SetBlockCache(clock.MakeSharedCache(), options);
  });
}
#endif

void TestDamage() {
  RUN(no_value_is_wrong_behind_an_lru_cache);
  RUN(no_value_is_wrong_when_blocks_are_stored_as_they_are);
  RUN(no_value_is_wrong_when_attached);
#if NVTIER_SINCE(8, 9)
  RUN(no_value_is_wrong_in_a_tiered_cache);
  RUN(no_value_is_wrong_behind_a_clock_cache);
#endif
}

}  // namespace
