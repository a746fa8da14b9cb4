// Makes nvtier:// known to RocksDB's object registry: as a SecondaryCache, and on 11.x also as a
// whole block cache, which is all that an option string, and so any other language, can name.

#include "../include/nvtier.h"
#include "rocksdb/utilities/object_registry.h"
#include "secondary_cache.h"

extern "C" int nvtier_rocksdb_sizes(const char* uri, uint64_t* block_cache,
                                    uint64_t* compressed_cache);

namespace nvtier {
namespace {

struct Sizes {
  uint64_t block_cache = 0;
  uint64_t compressed_cache = 0;
};

// What can be checked before the device is touched.
bool Check(const std::string& uri, Sizes* sizes, std::string* error) {
  const std::string built = std::to_string(ROCKSDB_MAJOR) + "." + std::to_string(ROCKSDB_MINOR);
  const std::string running = rocks::GetRocksVersionAsString(/*with_patch=*/false);
  if (built != running) {
    *error = "nvtier was built for RocksDB " + built + ", and this is " + running;
  } else if (uri.find('\0') != std::string::npos) {
    *error = "the URI holds a NUL";
  } else if (nvtier_rocksdb_sizes(uri.c_str(), &sizes->block_cache, &sizes->compressed_cache)) {
    *error = nvtier_last_error();
  } else {
    return true;
  }
  return false;
}

rocks::SecondaryCache* NewSecondaryCache(const std::string& uri,
                                         std::unique_ptr<rocks::SecondaryCache>* guard,
                                         std::string* error) {
  Sizes sizes;
  if (!Check(uri, &sizes, error)) return nullptr;
  if (sizes.block_cache || sizes.compressed_cache) {
    *error = "block_cache and compressed_cache apply only where the URI is the block cache";
    return nullptr;
  }
  *guard = OpenSecondaryCache(uri, error);
  return guard->get();
}

#if ROCKSDB_MAJOR >= 8
// A factory must hand over sole ownership, and RocksDB's caches come shared.
class BlockCache final : public rocks::CacheWrapper {
 public:
  BlockCache(std::shared_ptr<rocks::Cache> cache, std::shared_ptr<rocks::SecondaryCache> nvm)
      : CacheWrapper(std::move(cache)), nvm_(std::move(nvm)) {}

  const char* Name() const override { return "nvtier"; }

  std::string GetPrintableOptions() const override {
    return "    capacity : " + std::to_string(GetCapacity()) + "\n" + nvm_->GetPrintableOptions();
  }

 private:
  const std::shared_ptr<rocks::SecondaryCache> nvm_;
};

rocks::Cache* NewBlockCache(const std::string& uri, std::unique_ptr<rocks::Cache>* guard,
                            std::string* error) {
  Sizes sizes;
  if (!Check(uri, &sizes, error)) return nullptr;
  if (sizes.block_cache == 0) {
    *error = "block_cache is missing: give the size of RocksDB's cache in DRAM";
    return nullptr;
  }
  const std::shared_ptr<rocks::SecondaryCache> nvm = OpenSecondaryCache(uri, error);
  if (!nvm) return nullptr;

  rocks::LRUCacheOptions lru;
  std::shared_ptr<rocks::Cache> cache;
  if (sizes.compressed_cache == 0) {
    lru.capacity = sizes.block_cache;
    lru.secondary_cache = nvm;
    cache = lru.MakeSharedCache();
  } else {
    rocks::TieredCacheOptions tiered;
    tiered.cache_opts = &lru;
    tiered.total_capacity = sizes.block_cache + sizes.compressed_cache;
    tiered.compressed_secondary_ratio =
        static_cast<double>(sizes.compressed_cache) / static_cast<double>(tiered.total_capacity);
    tiered.nvm_sec_cache = nvm;
    cache = rocks::NewTieredCache(tiered);
  }
  if (!cache) {
    *error = "RocksDB refused this block_cache and compressed_cache";
    return nullptr;
  }
  *guard = std::make_unique<BlockCache>(std::move(cache), nvm);
  return guard->get();
}
#endif

}  // namespace
}  // namespace nvtier

// RocksDB's own plug-in build calls this; see nvtier.mk. Returns the number of factories.
extern "C" int nvtier_register_factories(nvtier::rocks::ObjectLibrary& library,
                                         const std::string& /*name*/) {
  // With no path too, so that the error is ours.
  auto scheme = nvtier::rocks::ObjectLibrary::PatternEntry("nvtier", /*optional=*/false);
  scheme.AddSeparator("://", /*at_least_one=*/false);
  library.AddFactory<nvtier::rocks::SecondaryCache>(scheme, nvtier::NewSecondaryCache);
#if ROCKSDB_MAJOR >= 8
  library.AddFactory<nvtier::rocks::Cache>(scheme, nvtier::NewBlockCache);
  return 2;
#else
  return 1;
#endif
}

// It also runs when the library is loaded, which is all that LD_PRELOAD gives.
extern "C" __attribute__((constructor)) void nvtier_register_default() {
  [[maybe_unused]] static const int factories =
      nvtier_register_factories(*nvtier::rocks::ObjectLibrary::Default(), "nvtier");
}
