// RocksDB's own block caches, with nvtier behind them.
#pragma once

#include <memory>
#include <string>

#include "release.h"
#include "settings.h"
#include "tier.h"

namespace nvtier {

// An LRU cache, or with `compressed_cache` the tiered one. Returns null and sets `error` if RocksDB
// refuses the sizes.
std::shared_ptr<Cache> NewBlockCache(const std::shared_ptr<Tier>& tier, const std::string& uri,
                                     const Settings& settings, std::string* error);

// Stands in front of such a cache, to see what a secondary cache is not shown: the hits of
// compactions, the blocks of new tables, and the moment when a block comes from its file.
// It returns null on 7.10 and 8.0, whose Cache class differs from those before and after.
std::unique_ptr<Cache> WrapBlockCache(std::shared_ptr<Cache> cache, std::shared_ptr<Tier> tier);

}  // namespace nvtier
