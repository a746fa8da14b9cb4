#include "files.h"

#include <algorithm>

namespace nvtier {
namespace {

constexpr uint64_t kUpperHalf = ~uint64_t{0} << 32;
constexpr size_t kDeletedFilesPerShard = 128;
constexpr size_t kLeastFilesToSweep = 256;

}  // namespace

void Files::Add(BlockId block) {
  Shard& shard = ShardOf(block.file);
  const std::lock_guard lock(shard.mutex);
  File& file = Entry(shard, block.file);
  if (file.places.size() == file.places.capacity()) {
    Prune(block.file, file);
    file.places.reserve(2 * file.places.size() + 16);
  }
  if (file.places.empty()) file.upper_half = block.place & kUpperHalf;
  if (file.upper_half == (block.place & kUpperHalf)) {
    file.places.push_back(static_cast<uint32_t>(block.place));
  }
}

void Files::NoteRead(uint64_t id) {
  Shard& shard = ShardOf(id);
  const std::lock_guard lock(shard.mutex);
  const auto found = shard.files.find(id);
  if (found == shard.files.end()) return;
  found->second.is_deleted = false;
  if (found->second.reads) ++*found->second.reads;
}

void Files::CountReads(uint64_t id, Counter counter) {
  Shard& shard = ShardOf(id);
  const std::lock_guard lock(shard.mutex);
  Entry(shard, id).reads = std::move(counter);
}

std::vector<BlockId> Files::Delete(uint64_t id) {
  Shard& shard = ShardOf(id);
  const std::lock_guard lock(shard.mutex);
  File& file = Entry(shard, id);
  std::vector<BlockId> blocks;
  for (const uint32_t place : file.places) blocks.push_back({id, file.upper_half | place});
  file = File();
  file.is_deleted = true;

  shard.deleted.push_back(id);
  if (shard.deleted.size() > kDeletedFilesPerShard) {
    const auto oldest = shard.files.find(shard.deleted.front());
    if (oldest != shard.files.end() && oldest->second.is_deleted) shard.files.erase(oldest);
    shard.deleted.pop_front();
  }
  return blocks;
}

bool Files::IsDeleted(uint64_t id) {
  Shard& shard = ShardOf(id);
  const std::lock_guard lock(shard.mutex);
  const auto found = shard.files.find(id);
  return found != shard.files.end() && found->second.is_deleted;
}

Files::Shard& Files::ShardOf(uint64_t file) {
  return shards_[file * 0x9e3779b97f4a7c15 >> (64 - kShardBits)];
}

// We never hear of the end of a closed database's files, so they go once their blocks have.
Files::File& Files::Entry(Shard& shard, uint64_t id) {
  if (shard.files.size() >= std::max(shard.files_at_next_sweep, kLeastFilesToSweep)) {
    for (auto it = shard.files.begin(); it != shard.files.end();) {
      auto& [other, file] = *it;
      while (!file.places.empty() && !is_cached_({other, file.upper_half | file.places.back()})) {
        file.places.pop_back();
      }
      it = file.places.empty() && !file.is_deleted ? shard.files.erase(it) : std::next(it);
    }
    shard.files_at_next_sweep = 2 * shard.files.size();
  }
  return shard.files[id];
}

void Files::Prune(uint64_t id, File& file) {
  std::vector<uint32_t>& places = file.places;
  const auto is_gone = [&](uint32_t place) { return !is_cached_({id, file.upper_half | place}); };
  std::sort(places.begin(), places.end());
  const auto end = std::remove_if(places.begin(), std::unique(places.begin(), places.end()), is_gone);
  places.erase(end, places.end());
}

}  // namespace nvtier
