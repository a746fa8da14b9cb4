#include "handover.h"

#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <mutex>
#include <set>

#include "job.h"

namespace nvtier {
namespace {

constexpr uint64_t kMostHandedOverBytes = uint64_t{1} << 30;
constexpr std::chrono::seconds kHandoverTime(5);

class Handover {
 public:
  Handover(std::shared_ptr<Cache> cache, std::shared_ptr<Tier> tier)
      : cache_(std::move(cache)), tier_(std::move(tier)) {
    // The tier is open, so its own handler has been registered, and runs after this one.
    [[maybe_unused]] static const int failure = std::atexit(&RunAll);
    const std::lock_guard lock(All().mutex);
    All().open.insert(this);
  }

  ~Handover() {
    {
      const std::lock_guard lock(All().mutex);
      All().open.erase(this);
    }
    Run(std::chrono::steady_clock::now() + kHandoverTime);
  }

 private:
  struct Registry {
    std::mutex mutex;
    std::set<Handover*> open;
  };

  // It is never destroyed, as a cache may be a global of the host.
  static Registry& All() {
    static Registry& registry = *new Registry;
    return registry;
  }

  static void RunAll() {
    const auto deadline = std::chrono::steady_clock::now() + kHandoverTime;
    const std::lock_guard lock(All().mutex);
    for (Handover* handover : All().open) handover->Run(deadline);
  }

  // Other threads may still be using the cache.
  void Run(std::chrono::steady_clock::time_point deadline) {
    // The child of a fork has none of the tier's threads.
    if (getpid() != owner_) return;
    const uint64_t capacity = cache_->GetCapacity();
    // The coldest go first, and are dropped. More would push out what the device has chosen.
    job.warms_until = std::chrono::steady_clock::time_point::min();
    cache_->SetCapacity(std::min({capacity, tier_->Capacity() / 2, kMostHandedOverBytes}));
    job.warms_until = deadline;
    cache_->SetCapacity(0);
    job.warms_until.reset();
    cache_->SetCapacity(capacity);
  }

  const std::shared_ptr<Cache> cache_;
  const std::shared_ptr<Tier> tier_;
  const pid_t owner_ = getpid();
};

}  // namespace

std::shared_ptr<Cache> HandOverAtClose(std::shared_ptr<Cache> cache, std::shared_ptr<Tier> tier) {
  return {std::make_shared<Handover>(cache, std::move(tier)), cache.get()};
}

}  // namespace nvtier
