// Follows a database's flushes and compactions, and frees the blocks of the files that it deletes.
#pragma once

#include <memory>

#include "release.h"
#include "rocksdb/listener.h"
#include "tier.h"
#include "warming.h"

namespace nvtier {

// Adds the listener for `tier`, in place of any earlier one.
void Listen(std::shared_ptr<Tier> tier, Owner owner, rocks::DBOptions* options);

// An OPTIONS file names the listener, but never the block cache. This is what loading it gives: a
// listener that warns when the database is opened.
std::unique_ptr<rocks::EventListener> NewDetachedListener();

}  // namespace nvtier
