#include "secondary_cache.h"

#include <cstring>
#include <optional>
#include <sstream>
#include <utility>
#include <vector>

#include "../include/nvtier.h"

namespace nvtier {
namespace {

using rocks::Cache;
using rocks::SecondaryCacheResultHandle;
using rocks::Slice;
using rocks::Status;

// A block's tag is its CompressionType.
constexpr uint8_t kUncompressed = 0;

// Only the keys of files' blocks mean the same to the next process. RocksDB's others start with
// eight zero bytes, and an application's own are of any length.
std::optional<nvtier_key> KeyOf(const Slice& name) {
  uint64_t halves[2];
  if (name.size() != sizeof(halves)) return std::nullopt;
  std::memcpy(halves, name.data(), sizeof(halves));
  if (halves[0] == 0) return std::nullopt;

  // Nothing promises that a key or a saved block means the same to another major release.
  halves[0] ^= ROCKSDB_MAJOR * 0x9e3779b97f4a7c15;
  halves[1] ^= ROCKSDB_MAJOR * 0xc2b2ae3d27d4eb4f;
  nvtier_key key = {{}, /*immutable=*/1};
  std::memcpy(key.id, halves, sizeof(halves));
  return key;
}

// Makes RocksDB's object from a block.
struct Maker {
#if ROCKSDB_MAJOR < 8
  Cache::CreateCallback create;

  Status Make(const Slice& block, uint8_t /*tag*/, void** object, size_t* charge) const {
    return create(block.data(), block.size(), object, charge);
  }
#else
  const Cache::CacheItemHelper* helper;
  Cache::CreateContext* context;

  Status Make(const Slice& block, uint8_t tag, void** object, size_t* charge) const {
    return helper->create_cb(block, static_cast<rocks::CompressionType>(tag),
                             rocks::CacheTier::kVolatileTier, context, /*allocator=*/nullptr,
                             object, charge);
  }
#endif
};

// One lookup. It stays pending until it is waited for, alone or with others.
class Handle final : public SecondaryCacheResultHandle {
 public:
  Handle(nvtier_cache* cache, const nvtier_key& key, Maker maker)
      : cache_(cache), key_(key), maker_(std::move(maker)) {}

  bool IsReady() override { return ready_; }
  void* Value() override { return object_; }
  size_t Size() override { return charge_; }

  void Wait() override {
    Handle* self = this;
    if (!ready_) Read(cache_, &key_, &self, 1);
  }

  static void WaitAll(nvtier_cache* cache, const std::vector<SecondaryCacheResultHandle*>& all) {
    std::vector<Handle*> pending;
    std::vector<nvtier_key> keys;
    try {
      pending.reserve(all.size());
      keys.reserve(all.size());
    } catch (const std::bad_alloc&) {
      for (auto* handle : all) handle->Wait();
      return;
    }
    for (auto* handle : all) {
      if (handle->IsReady()) continue;
      pending.push_back(static_cast<Handle*>(handle));
      keys.push_back(pending.back()->key_);
    }
    Read(cache, keys.data(), pending.data(), pending.size());
  }

 private:
  // Whatever goes wrong is a miss.
  static void Read(nvtier_cache* cache, const nvtier_key* keys, Handle** handles, size_t count) {
    nvtier_lookup(cache, keys, count, &Found, handles);
    for (size_t i = 0; i < count; ++i) handles[i]->ready_ = true;
  }

  static void Found(void* handles, size_t index, const void* data, size_t size, uint8_t tag) {
    Handle* handle = static_cast<Handle**>(handles)[index];
    const Slice block(static_cast<const char*>(data), size);
    try {
      void* object = nullptr;
      if (handle->maker_.Make(block, tag, &object, &handle->charge_).ok()) handle->object_ = object;
    } catch (...) {
      // It may not unwind through Rust.
    }
  }

  nvtier_cache* const cache_;
  const nvtier_key key_;
  const Maker maker_;
  bool ready_ = false;
  void* object_ = nullptr;
  size_t charge_ = 0;
};

// RocksDB is not exception-safe, so running out of memory is a miss or a skipped block. Inserts
// report success whatever happens, which its debug builds assert.
class SecondaryCache final : public rocks::SecondaryCache {
 public:
  using Owned = std::unique_ptr<nvtier_cache, void (*)(nvtier_cache*)>;

  SecondaryCache(std::string uri, Owned cache) : uri_(std::move(uri)), cache_(std::move(cache)) {}

  const char* Name() const override { return "nvtier"; }

#if ROCKSDB_MAJOR < 8
  Status Insert(const Slice& name, void* object, const Cache::CacheItemHelper* helper) override {
    return Save(name, object, helper);
  }

  std::unique_ptr<SecondaryCacheResultHandle> Lookup(const Slice& name,
                                                     const Cache::CreateCallback& create, bool wait,
                                                     bool /*advise_erase*/, bool& kept) override {
    return Find(name, wait, kept, create);
  }
#else
  Status Insert(const Slice& name, Cache::ObjectPtr object, const Cache::CacheItemHelper* helper,
                bool /*force_insert*/) override {
    return Save(name, object, helper);
  }

  Status InsertSaved(const Slice& name, const Slice& saved, rocks::CompressionType type,
                     rocks::CacheTier source) override {
    // A block from another tier is in that tier's own format.
    const auto key = KeyOf(name);
    if (key && source == rocks::CacheTier::kVolatileTier) {
      nvtier_insert(cache_.get(), &*key, saved.data(), saved.size(), type);
    }
    return Status::OK();
  }

  std::unique_ptr<SecondaryCacheResultHandle> Lookup(const Slice& name,
                                                     const Cache::CacheItemHelper* helper,
                                                     Cache::CreateContext* context, bool wait,
                                                     bool /*advise_erase*/, rocks::Statistics*,
                                                     bool& kept) override {
    return Find(name, wait, kept, helper, context);
  }
#endif

  // Dropping a block that DRAM has taken would cost a write when it comes back.
  bool SupportForceErase() const override { return false; }

  void Erase(const Slice& name) override {
    if (const auto key = KeyOf(name)) nvtier_remove(cache_.get(), &*key);
  }

  void WaitAll(std::vector<SecondaryCacheResultHandle*> handles) override {
    Handle::WaitAll(cache_.get(), handles);
  }

  Status GetCapacity(size_t& capacity) override {
    nvtier_counts counts;
    if (nvtier_stats(cache_.get(), &counts, sizeof(counts)) != 0) return Status::Aborted();
    capacity = counts.capacity;
    return Status::OK();
  }

  // For the database's LOG: the medium, how warm the cache came back, and any fallback.
  std::string GetPrintableOptions() const override {
    std::string metrics;
    nvtier_metrics(
        cache_.get(),
        [](void* out, const char* text) noexcept { *static_cast<std::string*>(out) = text; },
        &metrics);
    std::string shown = "    uri : " + uri_ + "\n";
    std::istringstream lines(metrics);
    for (std::string line; std::getline(lines, line);) {
      for (const char* name : {"nvtier_nvm_info", "nvtier_nvm_recovered", "nvtier_nvm_recovery",
                               "nvtier_nvm_device_healthy", "nvtier_fallback"}) {
        if (Slice(line).starts_with(name)) shown += "    " + line + "\n";
      }
    }
    return shown;
  }

 private:
  Status Save(const Slice& name, void* object, const Cache::CacheItemHelper* helper) {
    const auto key = KeyOf(name);
    if (!key || !object || !helper || !helper->size_cb || !helper->saveto_cb) return Status::OK();
    const size_t size = helper->size_cb(object);
    const std::unique_ptr<char[]> block(new (std::nothrow) char[size]);
    if (block && helper->saveto_cb(object, 0, size, block.get()).ok()) {
      nvtier_insert(cache_.get(), &*key, block.get(), size, kUncompressed);
    }
    return Status::OK();
  }

  template <typename... Parts>
  std::unique_ptr<SecondaryCacheResultHandle> Find(const Slice& name, bool wait, bool& kept,
                                                   const Parts&... maker) try {
    kept = false;
    const auto key = KeyOf(name);
    if (!key) return nullptr;
    auto handle = std::make_unique<Handle>(cache_.get(), *key, Maker{maker...});
    // A miss needs no I/O, so it is settled at once. RocksDB 7.8 counts a pending lookup as a hit.
    if (wait || nvtier_may_contain(cache_.get(), &*key) != 1) {
      handle->Wait();
      if (!handle->Value()) return nullptr;
    }
    kept = true;
    return handle;
  } catch (const std::bad_alloc&) {
    return nullptr;
  }

  const std::string uri_;
  const Owned cache_;
};

}  // namespace

std::unique_ptr<rocks::SecondaryCache> OpenSecondaryCache(const std::string& uri,
                                                          std::string* error) {
  SecondaryCache::Owned cache(nvtier_open(uri.c_str()), &nvtier_close);
  if (!cache) {
    *error = nvtier_last_error();
    return nullptr;
  }
  return std::make_unique<SecondaryCache>(uri, std::move(cache));
}

}  // namespace nvtier
