#include "tier.h"

#include <cstring>
#include <map>
#include <mutex>

namespace nvtier {
namespace {

constexpr unsigned kCreditBatch = 16;
constexpr uint64_t kUsualStoredBytes = 2048;

}  // namespace

Tier::Tier(Owned cache, const Settings& settings)
    : cache_(std::move(cache)),
      files_([this](BlockId block) { return Contains(block); }),
      heat_(settings.is_auto ? std::make_unique<Heat>(Capacity()) : nullptr),
      most_credit_(static_cast<int64_t>(Capacity() / kUsualStoredBytes)) {}

std::shared_ptr<Tier> Tier::Open(const std::string& uri, const Settings& settings,
                                 std::string* error) {
  Owned cache(nvtier_open(uri.c_str()), &nvtier_close);
  if (!cache) {
    *error = nvtier_last_error();
    return nullptr;
  }
  static std::mutex mutex;
  static auto& open = *new std::map<nvtier_cache*, std::weak_ptr<Tier>>;
  const std::lock_guard lock(mutex);
  for (auto it = open.begin(); it != open.end();) {
    it = it->second.expired() ? open.erase(it) : std::next(it);
  }
  std::weak_ptr<Tier>& known = open[cache.get()];
  std::shared_ptr<Tier> tier = known.lock();
  if (!tier) known = tier = std::shared_ptr<Tier>(new Tier(std::move(cache), settings));
  return tier;
}

nvtier_key Tier::KeyOf(BlockId block) {
  // Nothing promises that a key or a saved block means the same to another major release.
  block.file ^= ROCKSDB_MAJOR * 0x9e3779b97f4a7c15;
  block.place ^= ROCKSDB_MAJOR * 0xc2b2ae3d27d4eb4f;
  nvtier_key key = {{}, /*immutable=*/1};
  std::memcpy(key.id, &block, sizeof(block));
  return key;
}

uint64_t Tier::Capacity() const {
  nvtier_counts counts;
  return nvtier_stats(cache(), &counts, sizeof(counts)) == 0 ? counts.capacity : 0;
}

bool Tier::Contains(BlockId block) const {
  const nvtier_key key = KeyOf(block);
  return nvtier_may_contain(cache(), &key) == 1;
}

void Tier::Put(BlockId block, const Slice& bytes, uint8_t tag, Claim claim) noexcept try {
  const Heat::Verdict verdict = Judge(block, claim);
  if (verdict != Heat::Verdict::kWithheld) Write(block, bytes, tag, claim, verdict);
} catch (const std::bad_alloc&) {
}

void Tier::Put(BlockId block, void* object, const Helper& helper, Claim claim) noexcept try {
  const Heat::Verdict verdict = Judge(block, claim);
  if (!object || verdict == Heat::Verdict::kWithheld) return;
  const size_t size = helper.size_cb(object);
  const std::unique_ptr<char[]> bytes(new char[size]);
  if (helper.saveto_cb(object, 0, size, bytes.get()).ok()) {
    Write(block, Slice(bytes.get(), size), kUncompressed, claim, verdict);
  }
} catch (const std::bad_alloc&) {
}

void Tier::Remove(BlockId block) {
  const nvtier_key key = KeyOf(block);
  nvtier_remove(cache(), &key);
}

void Tier::NoteRead(BlockId block) {
  if (Heat* const known = heat()) known->NoteRead(block);
  if (!tracks_files) return;
  files_.NoteRead(block.file);
  // In batches, so that readers seldom write to what they share.
  thread_local unsigned reads = 0;
  if (++reads % kCreditBatch == 0 && credit_ < most_credit_) credit_ += kCreditBatch;
}

bool Tier::NoteCompacted(BlockId block) noexcept try {
  if (Heat* const known = heat()) known->NoteCompacted(block);
  if (!tracks_files || !Contains(block)) return false;
  // It may be from before a restart.
  files_.Add(block);
  const nvtier_key key = KeyOf(block);
  if (nvtier_hits(cache(), &key) > 0) return true;
  // It may be too new to have had one.
  return credit_ > 0 && credit_-- > 0;
} catch (const std::bad_alloc&) {
  return false;
}

Heat::Verdict Tier::Judge(BlockId block, Claim claim) {
  if (Contains(block) || (tracks_files && files_.IsDeleted(block.file))) {
    return Heat::Verdict::kWithheld;
  }
  Heat* const known = heat();
  return known && claim == Claim::kOffer ? known->Judge(block) : Heat::Verdict::kHot;
}

void Tier::Write(BlockId block, const Slice& bytes, uint8_t tag, Claim claim,
                 Heat::Verdict verdict) {
  const nvtier_key key = KeyOf(block);
  const auto put = claim == Claim::kWarm ? nvtier_warm : nvtier_insert;
  put(cache(), &key, bytes.data(), bytes.size(), tag);
  if (!Contains(block)) return;
  if (tracks_files) files_.Add(block);
  if (Heat* const known = heat()) known->NoteAdmitted(verdict, bytes.size());
}

}  // namespace nvtier
