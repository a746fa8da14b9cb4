// A cache that passes every call on to another. RocksDB has one of its own since 8.1.
#pragma once

#include <memory>

#include "release.h"

namespace nvtier {

#if NVTIER_SINCE(8, 1)
using rocks::CacheWrapper;
#elif !NVTIER_SINCE(7, 10)
class CacheWrapper : public Cache {
 public:
  using Visitor = std::function<void(const Slice&, void*, size_t, DeleterFn)>;

  explicit CacheWrapper(std::shared_ptr<Cache> target) : target_(std::move(target)) {}

  using Cache::Insert;
  Status Insert(const Slice& key, void* value, size_t charge, DeleterFn deleter, Handle** handle,
                Priority priority) override {
    return target_->Insert(key, value, charge, deleter, handle, priority);
  }
  using Cache::Lookup;
  Handle* Lookup(const Slice& key, rocks::Statistics* statistics) override {
    return target_->Lookup(key, statistics);
  }
  bool Ref(Handle* handle) override { return target_->Ref(handle); }
  using Cache::Release;
  bool Release(Handle* handle, bool erase) override { return target_->Release(handle, erase); }
  void* Value(Handle* handle) override { return target_->Value(handle); }
  void Erase(const Slice& key) override { target_->Erase(key); }
  uint64_t NewId() override { return target_->NewId(); }
  void SetCapacity(size_t capacity) override { target_->SetCapacity(capacity); }
  void SetStrictCapacityLimit(bool on) override { target_->SetStrictCapacityLimit(on); }
  bool HasStrictCapacityLimit() const override { return target_->HasStrictCapacityLimit(); }
  size_t GetCapacity() const override { return target_->GetCapacity(); }
  size_t GetUsage() const override { return target_->GetUsage(); }
  size_t GetUsage(Handle* handle) const override { return target_->GetUsage(handle); }
  size_t GetOccupancyCount() const override { return target_->GetOccupancyCount(); }
  size_t GetTableAddressCount() const override { return target_->GetTableAddressCount(); }
  size_t GetPinnedUsage() const override { return target_->GetPinnedUsage(); }
  size_t GetCharge(Handle* handle) const override { return target_->GetCharge(handle); }
  DeleterFn GetDeleter(Handle* handle) const override { return target_->GetDeleter(handle); }
  void ApplyToAllEntries(const Visitor& visit, const ApplyToAllEntriesOptions& options) override {
    target_->ApplyToAllEntries(visit, options);
  }
  void EraseUnRefEntries() override { target_->EraseUnRefEntries(); }
  bool IsReady(Handle* handle) override { return target_->IsReady(handle); }
  void Wait(Handle* handle) override { target_->Wait(handle); }
  void WaitAll(std::vector<Handle*>& handles) override { target_->WaitAll(handles); }

 protected:
  const std::shared_ptr<Cache> target_;
};
#endif

}  // namespace nvtier
