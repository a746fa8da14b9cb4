// Whether the RocksDB in this process is the one that the plug-in was compiled for.
#pragma once

#include <string>

namespace nvtier {

// Says how the two differ, or is empty.
std::string ReleaseMismatch();

// A plug-in that was linked to another release has brought that one into the process too, and the
// two would crash it as they start. This ends it first, with the reason.
void ExitIfTwoReleasesAreLoaded();

}  // namespace nvtier
