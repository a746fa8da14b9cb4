// RocksDB offers only the blocks that it evicts, so the hottest would be missing after a restart.
// This makes it evict them.
#pragma once

#include <memory>

#include "release.h"
#include "tier.h"

namespace nvtier {

// Returns the same cache. Its blocks go to `tier`, which is behind it, when its last owner lets go
// of it or the process exits.
std::shared_ptr<Cache> HandOverAtClose(std::shared_ptr<Cache> cache, std::shared_ptr<Tier> tier);

}  // namespace nvtier
