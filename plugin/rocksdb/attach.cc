// nvtier::Attach, which include/nvtier_rocksdb.h documents.

#include <map>
#include <mutex>
#include <tuple>

#include "../include/nvtier.h"
#include "block_cache.h"
#include "checksums.h"
#include "listener.h"
#include "rocksdb/file_system.h"
#include "rocksdb/table.h"
#include "settings.h"
#include "warming.h"
#include "warn.h"

namespace nvtier {
namespace {

Warning stored_in_the_clear(
    "the database is encrypted, but its blocks lie in the clear on the cache device: put the cache "
    "on an encrypted volume");

// A host such as Flink builds the options of each database and column family anew.
std::shared_ptr<Cache> SharedBlockCache(const std::shared_ptr<Tier>& tier, const std::string& uri,
                                        const Settings& settings, std::string* error) {
  static std::mutex mutex;
  static auto& made = *new std::map<std::tuple<Tier*, uint64_t, uint64_t>, std::weak_ptr<Cache>>;
  const std::lock_guard lock(mutex);
  for (auto it = made.begin(); it != made.end();) {
    it = it->second.expired() ? made.erase(it) : std::next(it);
  }
  std::weak_ptr<Cache>& known = made[{tier.get(), settings.block_cache, settings.compressed_cache}];
  std::shared_ptr<Cache> cache = known.lock();
  if (cache || !(cache = NewBlockCache(tier, uri, settings, error))) return cache;
  // UpdateTieredCache takes only RocksDB's own class.
  if (settings.compressed_cache == 0) {
    if (auto wrapped = WrapBlockCache(cache, tier)) cache = std::move(wrapped);
  }
  known = cache;
  return cache;
}

// Returns the reason for a refusal, or nothing.
std::string AttachTo(const std::string& uri, const Owner& owner, rocks::DBOptions* db,
                     rocks::ColumnFamilyOptions* family) {
  std::string error;
  const auto settings = ReadSettings(uri, Role::kBlockCache, &error);
  if (!settings) return error;
  if (!db && !family) return "the options are null";
  const rocks::BlockBasedTableOptions* given = nullptr;
  if (family && family->table_factory) {
    given = family->table_factory->GetOptions<rocks::BlockBasedTableOptions>();
  }
  if (family && !given) return "nvtier needs a block-based table factory";
  if (given && given->no_block_cache) return "nvtier needs a block cache, and no_block_cache is set";
  if (db && db->lowest_used_cache_tier == rocks::CacheTier::kVolatileTier) {
    return "lowest_used_cache_tier is kVolatileTier, which turns secondary caches off";
  }
  const auto tier = Tier::Open(uri, *settings, &error);
  if (!tier) return error;

  if (family) {
    rocks::BlockBasedTableOptions table = *given;
    table.block_cache = SharedBlockCache(tier, uri, *settings, &error);
    if (!table.block_cache) return error;
    // The tiered cache wants blocks as they are stored, and takes none from us.
    const bool warms = settings->warms && settings->compressed_cache == 0;
    WarmNewTables(warms ? tier : nullptr, owner, family, &table);
    family->table_factory.reset(rocks::NewBlockBasedTableFactory(table));
  }
  if (db) {
    Listen(tier, owner, db);
    if (settings->watches_checksums) db->statistics = WatchChecksums(db->statistics);
    if (db->env && db->env->GetFileSystem()->IsInstanceOf("EncryptedFileSystem")) {
      stored_in_the_clear.Give();
    }
  }
  return "";
}

template <typename Attempt>
int Report(Attempt attempt, nvtier_text_fn refused, void* context) {
  std::string error;
  try {
    error = attempt();
  } catch (const std::bad_alloc&) {
    error = "out of memory";
  }
  if (error.empty()) return 0;
  if (refused) refused(context, error.c_str());
  return -1;
}

}  // namespace

extern "C" int nvtier_rocksdb_attach(const char* uri, void* options, void* db_options,
                                     void* family_options, nvtier_text_fn refused, void* context) {
  auto* const both = static_cast<rocks::Options*>(options);
  auto* const db = both ? both : static_cast<rocks::DBOptions*>(db_options);
  auto* const family = both ? both : static_cast<rocks::ColumnFamilyOptions*>(family_options);
  const auto attach = [&] { return uri ? AttachTo(uri, nullptr, db, family) : "uri is NULL"; };
  return Report(attach, refused, context);
}

// For the Rust crate, which cannot take a listener out of its options.
extern "C" void nvtier_rocksdb_reset_options(rocks::Options* options) noexcept {
  *options = rocks::Options();
}

// For the Rust crate, whose options free a comparator or an environment as soon as it is replaced.
// `release` gets `owner` once nvtier points to neither, even after a refusal.
extern "C" int nvtier_rocksdb_attach_owned(const char* uri, rocks::Options* options, void* owner,
                                           void (*release)(void*), nvtier_text_fn refused,
                                           void* context) {
  const auto attach = [&] { return AttachTo(uri, Owner(owner, release), options, options); };
  return Report(attach, refused, context);
}

}  // namespace nvtier
