#include "secondary_cache.h"

#include <sstream>
#include <utility>
#include <vector>

#include "checksums.h"
#include "job.h"
#include "warn.h"

namespace nvtier {
namespace {

using rocks::SecondaryCacheResultHandle;

constexpr char kNotes[] =
    "    note : without nvtier::Attach, blocks read with verify_checksums=false outlive restarts\n"
    "    note : without nvtier::Attach, blocks that never leave the block cache start cold\n";

Warning blobs_start_cold(
    "blobs are cached, but RocksDB gives them new keys whenever it opens a database, so they start "
    "cold each time, and the old ones take room until they are evicted");

// Makes RocksDB's object from a block.
struct Maker {
#if NVTIER_SINCE(7, 10)
  const Helper* helper;
  Cache::CreateContext* context;
#else
  Cache::CreateCallback create;
#endif

  Status Make(const Slice& block, uint8_t tag, void** object, size_t* charge) const {
#if NVTIER_SINCE(8, 7)
    return helper->create_cb(block, static_cast<rocks::CompressionType>(tag),
                             rocks::CacheTier::kVolatileTier, context, /*allocator=*/nullptr,
                             object, charge);
#else
    // A later release's tiered cache has stored it.
    if (tag != Tier::kUncompressed) return Status::NotSupported();
#if NVTIER_SINCE(7, 10)
    return helper->create_cb(block, context, /*allocator=*/nullptr, object, charge);
#else
    return create(block.data(), block.size(), object, charge);
#endif
#endif
  }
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
  SecondaryCache(std::shared_ptr<Tier> tier, std::string uri)
      : tier_(std::move(tier)), uri_(std::move(uri)) {}

  const char* Name() const override { return kName; }

#if NVTIER_SINCE(8, 6)
  Status Insert(const Slice& key, void* object, const Helper* helper, bool /*force*/) override {
#else
  Status Insert(const Slice& key, void* object, const Helper* helper) override {
#endif
    const auto block = BlockIdOf(key);
    const Kind kind = KindOf(helper);
    if (!block || kind == Kind::kForeign) return Status::OK();
    if (job.warms_until) {
      if (IsOfTable(kind) && std::chrono::steady_clock::now() < *job.warms_until) {
        tier_->Put(*block, object, *helper, Claim::kWarm);
      }
      return Status::OK();
    }
    if (kind == Kind::kBlob) blobs_start_cold.Give();
    // Before 7.9 a cache dump is loaded through here. That comes before the first lookup.
    const bool is_dump = !NVTIER_SINCE(7, 9) && !has_had_lookups_;
    tier_->Put(*block, object, *helper, is_dump ? Claim::kWarm : Claim::kOffer);
    return Status::OK();
  }

#if NVTIER_SINCE(8, 7)
  Status InsertSaved(const Slice& key, const Slice& saved, rocks::CompressionType type,
                     rocks::CacheTier source) override {
    // A block from another tier is in that tier's own format.
    const auto block = BlockIdOf(key);
    if (!block || source != rocks::CacheTier::kVolatileTier) return Status::OK();
    // The tiered cache gives each compressed block as it is read. The rest are from a cache dump.
    if (type == rocks::kNoCompression) {
      tier_->Put(*block, saved, type, Claim::kWarm);
    } else if (!IsReadUnverified()) {
      tier_->Put(*block, saved, type, Claim::kOffer);
    }
    return Status::OK();
  }
#elif NVTIER_SINCE(7, 9)
  Status InsertSaved(const Slice& key, const Slice& saved) override {
    if (const auto block = BlockIdOf(key)) {
      tier_->Put(*block, saved, Tier::kUncompressed, Claim::kWarm);
    }
    return Status::OK();
  }
#endif

#if NVTIER_SINCE(8, 10)
  std::unique_ptr<SecondaryCacheResultHandle> Lookup(const Slice& key, const Helper* helper,
                                                     Cache::CreateContext* context, bool wait,
                                                     bool /*advise_erase*/,
                                                     rocks::Statistics* statistics,
                                                     bool& kept) override {
    ExpectChecksum(statistics, /*is_batched=*/!wait);
    return Find(key, wait, kept, helper, context);
  }
#elif NVTIER_SINCE(7, 10)
  std::unique_ptr<SecondaryCacheResultHandle> Lookup(const Slice& key, const Helper* helper,
                                                     Cache::CreateContext* context, bool wait,
                                                     bool /*advise_erase*/, bool& kept) override {
    return Find(key, wait, kept, helper, context);
  }
#else
  std::unique_ptr<SecondaryCacheResultHandle> Lookup(const Slice& key,
                                                     const Cache::CreateCallback& create, bool wait,
                                                     bool /*advise_erase*/, bool& kept) override {
    return Find(key, wait, kept, create);
  }
#endif

  // Dropping a block that DRAM has taken would cost a write when it comes back.
  bool SupportForceErase() const override { return false; }

  void Erase(const Slice& key) override {
    if (const auto block = BlockIdOf(key)) tier_->Remove(*block);
  }

  void WaitAll(std::vector<SecondaryCacheResultHandle*> handles) override {
    Handle::WaitAll(tier_->cache(), handles);
  }

  Status GetCapacity(size_t& capacity) override {
    capacity = tier_->Capacity();
    return Status::OK();
  }

  // For the database's LOG: the medium, how warm the cache came back, and any fallback.
  std::string GetPrintableOptions() const override {
    std::string metrics;
    nvtier_metrics(
        tier_->cache(),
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
    return shown + kNotes;
  }

 private:
  template <typename... Parts>
  std::unique_ptr<SecondaryCacheResultHandle> Find(const Slice& key, bool wait, bool& kept,
                                                   const Parts&... maker) try {
    // The device may evict a block while DRAM has it, so RocksDB is to offer it again.
    kept = false;
    if (!has_had_lookups_) has_had_lookups_ = true;
    const auto block = BlockIdOf(key);
    if (!block || job.warms_until) return nullptr;
    // A compaction reads the file, whose checksums it verifies, so no block of ours gets into a new
    // table. Nor do its reads then count as hits, on blocks that are about to die.
    if (IsCompacting()) {
      job.is_hot = tier_->NoteCompacted(*block);
      return nullptr;
    }
    tier_->NoteRead(*block);
    auto handle = std::make_unique<Handle>(tier_->cache(), Tier::KeyOf(*block), Maker{maker...});
    // A miss needs no I/O, so it is settled at once. RocksDB 7.8 counts a pending lookup as a hit.
    if (wait || !tier_->Contains(*block)) {
      handle->Wait();
      if (!handle->Value()) return nullptr;
    }
    return handle;
  } catch (const std::bad_alloc&) {
    return nullptr;
  }

  const std::shared_ptr<Tier> tier_;
  const std::string uri_;
  std::atomic<bool> has_had_lookups_{false};
};

}  // namespace

std::unique_ptr<rocks::SecondaryCache> NewSecondaryCache(std::shared_ptr<Tier> tier,
                                                         std::string uri) {
  return std::make_unique<SecondaryCache>(std::move(tier), std::move(uri));
}

}  // namespace nvtier
