// The release of RocksDB that the plug-in is compiled for. Its cache interfaces change often, in
// source and in ABI, so one build serves one release.
#pragma once

#include "rocksdb/secondary_cache.h"
#include "rocksdb/version.h"

#define NVTIER_SINCE(major, minor) (ROCKSDB_MAJOR * 1000 + ROCKSDB_MINOR >= (major) * 1000 + (minor))

#if !NVTIER_SINCE(7, 8)
#error "nvtier needs RocksDB 7.8 or later"
#endif

// Our classes have type information, for hosts that use dynamic_cast. A RocksDB that was built
// without it lacks that of their bases, and never asks for it. Weak references suit both.
#ifdef __ELF__
asm(".weak _ZTIN7rocksdb5CacheE\n"
    ".weak _ZTIN7rocksdb10StatisticsE\n"
    ".weak _ZTIN7rocksdb12CacheWrapperE\n"
    ".weak _ZTIN7rocksdb12ConfigurableE\n"
    ".weak _ZTIN7rocksdb12CustomizableE\n"
    ".weak _ZTIN7rocksdb13EventListenerE\n"
    ".weak _ZTIN7rocksdb14SecondaryCacheE\n"
    ".weak _ZTIN7rocksdb31TablePropertiesCollectorFactoryE");
#endif

namespace nvtier {

namespace rocks = ROCKSDB_NAMESPACE;

using rocks::Cache;
using rocks::Slice;
using rocks::Status;
using Helper = Cache::CacheItemHelper;

// The name of each of our objects, in RocksDB's LOG and OPTIONS files.
inline constexpr char kName[] = "nvtier";

}  // namespace nvtier
