// RocksDB's SecondaryCache on nvtier.
#pragma once

#include <memory>
#include <string>

#include "release.h"
#include "tier.h"

namespace nvtier {

// `uri` is for the database's LOG.
std::unique_ptr<rocks::SecondaryCache> NewSecondaryCache(std::shared_ptr<Tier> tier,
                                                         std::string uri);

}  // namespace nvtier
