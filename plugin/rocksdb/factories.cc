// Makes nvtier:// known to RocksDB's object registry: as a SecondaryCache, and since 9.7 also as a
// whole block cache, which is all that an option string can name.

#include "../include/nvtier.h"
#include "block_cache.h"
#include "listener.h"
#include "pairing.h"
#include "rocksdb/utilities/object_registry.h"
#include "secondary_cache.h"
#include "settings.h"

namespace nvtier {
namespace {

rocks::SecondaryCache* MakeSecondaryCache(const std::string& uri,
                                          std::unique_ptr<rocks::SecondaryCache>* guard,
                                          std::string* error) {
  const auto settings = ReadSettings(uri, Role::kSecondaryCache, error);
  const auto tier = settings ? Tier::Open(uri, *settings, error) : nullptr;
  if (tier) *guard = NewSecondaryCache(tier, uri);
  return guard->get();
}

#if NVTIER_SINCE(9, 7)
// A factory must hand over sole ownership, and RocksDB's caches come shared. So even the tiered one
// is wrapped here, and UpdateTieredCache refuses it.
Cache* MakeBlockCache(const std::string& uri, std::unique_ptr<Cache>* guard, std::string* error) {
  const auto settings = ReadSettings(uri, Role::kBlockCache, error);
  const auto tier = settings ? Tier::Open(uri, *settings, error) : nullptr;
  const auto cache = tier ? NewBlockCache(tier, uri, *settings, error) : nullptr;
  if (cache) *guard = WrapBlockCache(cache, tier);
  return guard->get();
}
#endif

rocks::EventListener* MakeListener(const std::string&, std::unique_ptr<rocks::EventListener>* guard,
                                   std::string*) {
  if (ReleaseMismatch().empty()) *guard = NewDetachedListener();
  return guard->get();
}

}  // namespace
}  // namespace nvtier

// RocksDB's own plug-in build calls this; see nvtier.mk. Returns the number of factories.
extern "C" int nvtier_register_factories(nvtier::rocks::ObjectLibrary& library,
                                         const std::string& /*name*/) {
  // With no path too, so that the error is ours.
  auto scheme = nvtier::rocks::ObjectLibrary::PatternEntry(nvtier::kName, /*optional=*/false);
  scheme.AddSeparator("://", /*at_least_one=*/false);
  library.AddFactory<nvtier::rocks::SecondaryCache>(scheme, nvtier::MakeSecondaryCache);
  library.AddFactory<nvtier::rocks::EventListener>(nvtier::kName, nvtier::MakeListener);
#if NVTIER_SINCE(9, 7)
  library.AddFactory<nvtier::Cache>(scheme, nvtier::MakeBlockCache);
  return 3;
#else
  return 2;
#endif
}

// It also runs when the library is loaded, which is all that LD_PRELOAD gives. A shared library is
// linked with `-z initfirst`, so that this comes before RocksDB's own constructors.
extern "C" __attribute__((constructor)) void nvtier_rocksdb_register() {
  [[maybe_unused]] static const int factories = [] {
    nvtier::ExitIfTwoReleasesAreLoaded();
    return nvtier_register_factories(*nvtier::rocks::ObjectLibrary::Default(), nvtier::kName);
  }();
}
