#include "block_cache.h"

#include "cache_wrapper.h"
#include "checksums.h"
#include "handover.h"
#include "job.h"
#include "secondary_cache.h"

#define NVTIER_WRAPS_CACHES (NVTIER_SINCE(8, 1) || !NVTIER_SINCE(7, 10))

namespace nvtier {
namespace {

#if NVTIER_WRAPS_CACHES
// Such a block may stay in DRAM, as it would without us, but is never offered to the device.
bool IsUnverified(const Helper* helper, Cache::Handle** handle) {
  // Only a reader asks for a handle. Other blocks come straight from the table builder.
  return handle && IsReadUnverified() && IsOfTable(KindOf(helper));
}

class BlockCache final : public CacheWrapper {
 public:
  BlockCache(std::shared_ptr<Cache> cache, std::shared_ptr<Tier> tier)
      : CacheWrapper(std::move(cache)), tier_(std::move(tier)) {}

  const char* Name() const override { return kName; }
  std::string GetPrintableOptions() const override { return target_->GetPrintableOptions(); }
  void DisownData() override { target_->DisownData(); }

  using CacheWrapper::Insert;
  using CacheWrapper::Lookup;

#if NVTIER_SINCE(8, 7)
  Status Insert(const Slice& key, void* object, const Helper* helper, size_t charge,
                Handle** handle, Priority priority, const Slice& compressed,
                rocks::CompressionType type) override {
    if (job.inserts_new_blocks && !handle && IsOfTable(KindOf(helper))) {
      TakeNewBlock(key, object, *helper);
      return Status::OK();
    }
    if (IsUnverified(helper, handle)) helper = helper->without_secondary_compat;
    return target_->Insert(key, object, helper, charge, handle, priority, compressed, type);
  }
#else
  Status Insert(const Slice& key, void* object, const Helper* helper, size_t charge,
                Handle** handle, Priority priority) override {
    if (!IsUnverified(helper, handle)) {
      return target_->Insert(key, object, helper, charge, handle, priority);
    }
#if NVTIER_SINCE(8, 1)
    return target_->Insert(key, object, helper->without_secondary_compat, charge, handle, priority);
#else
    return target_->Insert(key, object, charge, helper->del_cb, handle, priority);
#endif
  }
#endif

#if NVTIER_SINCE(8, 1)
  Handle* Lookup(const Slice& key, const Helper* helper, CreateContext* context, Priority priority,
                 rocks::Statistics* statistics) override {
    ExpectChecksum(statistics, /*is_batched=*/false);
    return NoteOutcome(key, target_->Lookup(key, helper, context, priority, statistics));
  }

  void StartAsyncLookup(AsyncLookupHandle& lookup) override {
    ExpectChecksum(lookup.stats, /*is_batched=*/true);
    target_->StartAsyncLookup(lookup);
  }
#else
  Handle* Lookup(const Slice& key, const Helper* helper, const CreateCallback& create,
                 Priority priority, bool wait, rocks::Statistics* statistics) override {
    ExpectChecksum(statistics, /*is_batched=*/!wait);
    return NoteOutcome(key, target_->Lookup(key, helper, create, priority, wait, statistics));
  }
#endif

#if NVTIER_SINCE(8, 9)
  Status GetSecondaryCacheCapacity(size_t& bytes) const override {
    return target_->GetSecondaryCacheCapacity(bytes);
  }
  Status GetSecondaryCachePinnedUsage(size_t& bytes) const override {
    return target_->GetSecondaryCachePinnedUsage(bytes);
  }
#endif

 private:
  // The secondary cache sees the rest of a compaction's lookups.
  Handle* NoteOutcome(const Slice& key, Handle* found) {
    if (const auto block = found && job.is_compaction ? BlockIdOf(key) : std::nullopt) {
      tier_->NoteCompacted(*block);
      job.is_hot = true;
    }
    return found;
  }

#if NVTIER_SINCE(8, 7)
  // None stays in DRAM, where it would push out blocks that have been read.
  void TakeNewBlock(const Slice& key, void* object, const Helper& helper) {
    const auto block = BlockIdOf(key);
    if (block && job.IsBlockHot() && KindOf(&helper) == Kind::kData) {
      tier_->Put(*block, object, helper, Claim::kWarm);
    }
    helper.del_cb(object, memory_allocator());
  }
#endif

  const std::shared_ptr<Tier> tier_;
};
#endif

// The tier knows how many of these there are.
std::shared_ptr<Cache> Counted(const std::shared_ptr<Cache>& cache, std::shared_ptr<Tier> tier) {
  ++tier->block_caches;
  return {cache.get(), [cache = cache, tier = std::move(tier)](Cache*) mutable {
            --tier->block_caches;
            // A weak pointer would otherwise keep both alive.
            cache.reset();
            tier.reset();
          }};
}

}  // namespace

std::shared_ptr<Cache> NewBlockCache(const std::shared_ptr<Tier>& tier, const std::string& uri,
                                     const Settings& settings, std::string* error) {
  rocks::LRUCacheOptions lru;
  std::shared_ptr<Cache> cache;
  if (settings.compressed_cache == 0) {
    lru.capacity = settings.block_cache;
    lru.secondary_cache = NewSecondaryCache(tier, uri);
    if ((cache = rocks::NewLRUCache(lru))) cache = HandOverAtClose(cache, tier);
  } else {
#if NVTIER_SINCE(8, 9)
    rocks::TieredCacheOptions tiered;
    tiered.cache_opts = &lru;
    tiered.total_capacity = settings.block_cache + settings.compressed_cache;
    tiered.compressed_secondary_ratio =
        static_cast<double>(settings.compressed_cache) / static_cast<double>(tiered.total_capacity);
    tiered.nvm_sec_cache = NewSecondaryCache(tier, uri);
    cache = rocks::NewTieredCache(tiered);
#endif
  }
  if (!cache) *error = "RocksDB refused this block_cache and compressed_cache";
  return cache ? Counted(cache, tier) : nullptr;
}

std::unique_ptr<Cache> WrapBlockCache([[maybe_unused]] std::shared_ptr<Cache> cache,
                                      [[maybe_unused]] std::shared_ptr<Tier> tier) {
#if NVTIER_WRAPS_CACHES
  return std::make_unique<BlockCache>(std::move(cache), std::move(tier));
#else
  return nullptr;
#endif
}

}  // namespace nvtier
