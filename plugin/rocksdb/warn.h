// For what the user should know, where RocksDB gives us neither a status to return nor a log.
#pragma once

#include <atomic>

namespace nvtier {

// A message that goes to stderr, once in a process.
class Warning {
 public:
  constexpr explicit Warning(const char* text) : text_(text) {}

  void Give();

 private:
  const char* const text_;
  std::atomic<bool> is_given_{false};
};

}  // namespace nvtier
