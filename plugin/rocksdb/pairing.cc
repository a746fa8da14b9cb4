#include "pairing.h"

#include <link.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>

#include "release.h"

namespace nvtier {

std::string ReleaseMismatch() {
  const std::string built = std::to_string(ROCKSDB_MAJOR) + "." + std::to_string(ROCKSDB_MINOR);
  const std::string running = rocks::GetRocksVersionAsString(/*with_patch=*/false);
  if (built == running) return "";
  return "nvtier was built for RocksDB " + built + ", and this is " + running +
         ": build it again with that release's headers";
}

void ExitIfTwoReleasesAreLoaded() {
  int libraries = 0;
  dl_iterate_phdr(
      [](dl_phdr_info* loaded, size_t, void* count) {
        *static_cast<int*>(count) += std::strstr(loaded->dlpi_name, "/librocksdb.so") != nullptr;
        return 0;
      },
      &libraries);
  const std::string mismatch = libraries > 1 ? ReleaseMismatch() : "";
  if (mismatch.empty()) return;
  dprintf(STDERR_FILENO, "%s\n", mismatch.c_str());
  _exit(1);
}

}  // namespace nvtier
