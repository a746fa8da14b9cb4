// What the calling thread is doing for RocksDB. RocksDB tells a cache nothing of why it is called,
// but a flush or a compaction reads, writes and notifies its listeners all on one thread.
#pragma once

#include <pthread.h>

#include <chrono>
#include <cstring>
#include <optional>

namespace nvtier {

struct Job {
  // Set by the listener.
  bool is_compaction = false;
  // Whether the entries that it is now writing are ones that readers want.
  bool is_hot = false;
  // The hot entries of the block that it is building, less the cold ones.
  long votes = 0;
  // RocksDB inserts each block that it builds into the block cache, which is to take the hot ones.
  bool inserts_new_blocks = false;
  // Set while every block that a cache evicts is to be written to the device, and until when.
  std::optional<std::chrono::steady_clock::time_point> warms_until;

  bool IsBlockHot() const { return votes > 0; }
};

inline thread_local Job job;

// Without a listener, the names of RocksDB's threads are all there is to go by.
inline bool IsCompacting() {
  thread_local const bool is_of_compaction_pool = [] {
    char name[16] = "";
    pthread_getname_np(pthread_self(), name, sizeof(name));
    return std::strcmp(name, "rocksdb:low") == 0 || std::strcmp(name, "rocksdb:bottom") == 0;
  }();
  return job.is_compaction || is_of_compaction_pool;
}

}  // namespace nvtier
