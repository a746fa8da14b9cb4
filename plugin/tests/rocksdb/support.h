// What the tests with RocksDB share. They use the plug-in only as an application would.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <fstream>
#include <functional>
#include <random>
#include <sstream>

#include "../../include/nvtier_rocksdb.h"
#include "../../rocksdb/release.h"
#include "../check.h"
#include "rocksdb/convenience.h"
#include "rocksdb/db.h"
#include "rocksdb/filter_policy.h"
#include "rocksdb/perf_context.h"
#include "rocksdb/table.h"

using namespace ROCKSDB_NAMESPACE;

// About 500 blocks.
constexpr int kKeys = 10000;
constexpr size_t kSmallCacheBytes = 128 << 10;

#define Ok(...)                                                              \
  do {                                                                       \
    const Status outcome = (__VA_ARGS__);                                    \
    if (outcome.ok()) break;                                                 \
    printf("%s:%d: %s\n", __FILE__, __LINE__, outcome.ToString().c_str());   \
    exit(1);                                                                 \
  } while (0)

inline std::string KeyOf(int number) { return std::to_string(1000000 + number); }

// Half of it repeats, so that it compresses.
inline std::string ValueOf(int key, int version = 0, const std::string& owner = "") {
  std::string half = owner + "/" + KeyOf(key) + "/" + std::to_string(version);
  std::minstd_rand random(std::hash<std::string>()(half));
  while (half.size() < 100) half += static_cast<char>(random() >> 8);
  return half + half;
}

inline bool Has(const std::string& text, const std::string& words) {
  return text.find(words) != std::string::npos;
}

inline std::string ContentsOf(const std::string& path) {
  std::ostringstream contents;
  contents << std::ifstream(path).rdbuf();
  return contents.str();
}

inline std::string StderrOf(const std::function<void()>& run) {
  const int usual = dup(STDERR_FILENO), file = creat("stderr", 0600);
  dup2(file, STDERR_FILENO);
  run();
  dup2(usual, STDERR_FILENO);
  close(usual);
  close(file);
  return ContentsOf("stderr");
}

inline std::string UriOf(const std::string& name) { return "nvtier://" + name + ".nv?size=16MiB"; }

inline nvtier_counts CountsOf(const std::string& uri) {
  nvtier_cache* const cache = nvtier_open(uri.c_str());
  nvtier_counts counts;
  CHECK(cache && nvtier_flush(cache) == 0 && nvtier_stats(cache, &counts, sizeof(counts)) == 0);
  nvtier_close(cache);
  return counts;
}

// Opening waits for only half a second, which a busy machine may not give it.
inline void AwaitRecovery(const std::string& uri) {
  while (CountsOf(uri).recovery_progress < 1) usleep(1000);
}

inline Options OptionsWith(const BlockBasedTableOptions& table = {}) {
  Options options;
  options.create_if_missing = true;
  options.compression = kLZ4Compression;
  options.max_file_opening_threads = 1;
  options.table_factory.reset(NewBlockBasedTableFactory(table));
  return options;
}

inline const BlockBasedTableOptions& TableOptionsOf(const Options& options) {
  return *options.table_factory->GetOptions<BlockBasedTableOptions>();
}

inline void SetBlockCache(std::shared_ptr<Cache> cache, Options& options) {
  BlockBasedTableOptions table = TableOptionsOf(options);
  table.block_cache = std::move(cache);
  options.table_factory.reset(NewBlockBasedTableFactory(table));
}

inline void UseAsSecondaryCache(const std::string& uri, Options& options) {
  LRUCacheOptions lru;
  lru.capacity = kSmallCacheBytes;
  Ok(SecondaryCache::CreateFromString({}, uri, &lru.secondary_cache));
  SetBlockCache(NewLRUCache(lru), options);
  AwaitRecovery(uri);
}

inline Options Attached(const std::string& uri, Options options = OptionsWith()) {
  Ok(nvtier::Attach(uri + (Has(uri, "block_cache") ? "" : "&block_cache=128KiB"), &options));
  AwaitRecovery(uri);
  return options;
}

inline std::unique_ptr<DB> Open(const Options& options, const std::string& path) {
  std::unique_ptr<DB> db;
#if NVTIER_SINCE(10, 0)
  Ok(DB::Open(options, path, &db));
#else
  DB* opened = nullptr;
  Ok(DB::Open(options, path, &opened));
  db.reset(opened);
#endif
  return db;
}

// Writes every `step`th key, and flushes.
inline void Write(DB& db, int version = 0, int step = 1) {
  WriteOptions quick;
  quick.disableWAL = true;
  for (int key = 0; key < kKeys; key += step) Ok(db.Put(quick, KeyOf(key), ValueOf(key, version)));
  Ok(db.Flush({}));
}

inline void RewriteFiles(DB& db) {
  CompactRangeOptions all;
  all.bottommost_level_compaction = BottommostLevelCompaction::kForceOptimized;
  Ok(db.CompactRange(all, nullptr, nullptr));
}

// Checks the values of these keys, and returns the number of blocks that were read from files.
inline uint64_t Read(DB& db, int first = 0, int end = kKeys, int version = 0) {
  get_perf_context()->Reset();
  for (int key = first; key < end; ++key) {
    std::string value;
    Ok(db.Get({}, KeyOf(key), &value));
    CHECK(value == ValueOf(key, version));
  }
  return get_perf_context()->block_read_count;
}
