// Gets and puts on a RocksDB that compacts all the time, so that cached blocks keep going out of use.
//
//     mix DB_DIR URI
//
// A URI with `block_cache` is given to nvtier::Attach, and any other is the secondary cache. It prints
// the blocks that the gets read from files for each operation, and the megabytes written to the cache.

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <string>
#include <vector>

#include "../../plugin/include/nvtier_rocksdb.h"
#include "rocksdb/convenience.h"
#include "rocksdb/db.h"
#include "rocksdb/filter_policy.h"
#include "rocksdb/perf_context.h"
#include "rocksdb/secondary_cache.h"
#include "rocksdb/table.h"

using namespace ROCKSDB_NAMESPACE;

namespace {

constexpr uint64_t kKeys = 600'000;
constexpr int kOperations = 400'000;
constexpr double kZipfExponent = 0.99;
constexpr double kPutShare = 0.2;

[[noreturn]] void Fail(const std::string& message) {
  fprintf(stderr, "%s\n", message.c_str());
  std::_Exit(1);
}

void Ok(const Status& status) {
  if (!status.ok()) Fail(status.ToString());
}

// Opening the URI again gives the cache that the database has.
uint64_t BytesWritten(const char* uri) {
  nvtier_cache* cache = nvtier_open(uri);
  nvtier_counts counts;
  if (!cache || nvtier_stats(cache, &counts, sizeof(counts)) != 0) Fail(nvtier_last_error());
  nvtier_close(cache);
  return counts.bytes_written;
}

std::unique_ptr<DB> Open(const std::string& path, const std::string& uri) {
  const bool attaches = uri.find("block_cache=") != std::string::npos;
  BlockBasedTableOptions table;
  if (!attaches) {
    LRUCacheOptions cache;
    cache.capacity = 4 << 20;
    Ok(SecondaryCache::CreateFromString({}, uri, &cache.secondary_cache));
    table.block_cache = cache.MakeSharedCache();
  }
  table.filter_policy.reset(NewBloomFilterPolicy(10));
  Options options;
  options.create_if_missing = options.error_if_exists = true;
  options.compression = kLZ4Compression;
  options.write_buffer_size = options.target_file_size_base = 1 << 20;
  options.max_bytes_for_level_base = 4 << 20;
  options.table_factory.reset(NewBlockBasedTableFactory(table));
  if (attaches) Ok(nvtier::Attach(uri, &options));
  std::unique_ptr<DB> db;
  Ok(DB::Open(options, path, &db));
  return db;
}

class Mix {
 public:
  explicit Mix(DB& db) : db_(db) {
    std::vector<double> weights;
    for (uint64_t rank = 1; rank <= kKeys; ++rank) weights.push_back(std::pow(rank, -kZipfExponent));
    zipf_ = {weights.begin(), weights.end()};
    for (uint64_t number = 0; number < kKeys; ++number) {
      keys_.push_back("user" + std::to_string(100'000'000 + number));
      Put(keys_.back());
    }
    std::shuffle(keys_.begin(), keys_.end(), random_);
    Settle();
  }

  void Run() {
    std::string value;
    for (int step = 1; step <= kOperations; ++step) {
      const std::string& key = keys_[zipf_(random_)];
      if (std::bernoulli_distribution(kPutShare)(random_)) {
        Put(key);
      } else {
        Ok(db_.Get({}, key, &value));
      }
      if (step % 1000 == 0) Settle();
    }
  }

 private:
  // 96 random bytes, twice, in a value of 200.
  void Put(const std::string& key) {
    std::string half(96, 0);
    std::generate(half.begin(), half.end(), [&] { return static_cast<char>(random_()); });
    WriteOptions options;
    options.disableWAL = true;
    Ok(db_.Put(options, key, half + half + std::string(8, 0)));
  }

  // Compactions keep up, however busy the machine is.
  void Settle() { Ok(db_.WaitForCompact({})); }

  DB& db_;
  std::mt19937_64 random_{1};
  std::discrete_distribution<uint64_t> zipf_;
  // The most popular first.
  std::vector<std::string> keys_;
};

}  // namespace

int main(int count, char** arguments) {
  if (count != 3) Fail("usage: mix DB_DIR URI");
  const auto db = Open(arguments[1], arguments[2]);
  Mix mix(*db);
  mix.Run();
  const uint64_t written = BytesWritten(arguments[2]);
  get_perf_context()->Reset();
  mix.Run();
  printf("%.3f file reads per operation, %.0f MB written\n",
         static_cast<double>(get_perf_context()->block_read_count) / kOperations,
         (BytesWritten(arguments[2]) - written) / 1e6);
}
