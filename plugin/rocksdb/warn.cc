#include "warn.h"

#include <cstdio>

namespace nvtier {

void Warning::Give() {
  if (!is_given_.load(std::memory_order_relaxed) && !is_given_.exchange(true)) {
    std::fprintf(stderr, "nvtier: %s\n", text_);
  }
}

}  // namespace nvtier
